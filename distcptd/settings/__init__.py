"""Each setting's one declaration: its default, its check and its help.

Nothing here imports NumPy, so that ``distcptd --help`` is quick.
"""
