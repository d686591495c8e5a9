from dataclasses import dataclass
@dataclass(frozen=True)
class PathPoint:
    result: object
fit_point=restart_point=best_start=None
