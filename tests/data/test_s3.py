import json
import socket
import threading
from contextlib import suppress

import pandas as pd
import pytest

from distcptd import Dataset, InputError, load
from tests.helpers import (
    assert_same_model,
    cohort,
    fit_with_callback,
    once_at,
    quick,
    run,
    run_json,
)
from tests.servers import SECRET

FRAME, RESPONSES = cohort(), ["pain", "smoker"]


@pytest.fixture
def bucket(s3):
    bucket = s3.bucket()
    s3.files.pipe(f"{bucket}/rows/a.parquet", FRAME[:100].to_parquet())
    s3.files.pipe(f"{bucket}/rows/b.csv", FRAME[100:].to_csv(index=False).encode())
    return bucket


@pytest.mark.slow
def test_ray_workers_read_from_s3_and_the_results_go_back(s3, bucket):
    options = ("--storage-options", json.dumps(s3.options))
    cluster = ("--backend", "ray", "--n-workers", 2)
    fit = run(
        "fit",
        f"{bucket}/rows",
        "--responses",
        "pain,smoker",
        "--lam",
        0.02,
        "--n-init",
        1,
        "--out",
        f"{bucket}/m.cptd",
        *options,
        *cluster,
    )
    assert fit.returncode == 0, fit.stderr
    assert SECRET not in fit.stdout + fit.stderr
    assert SECRET.encode() not in s3.files.cat(f"{bucket}/m.cptd")
    model = load(f"{bucket}/m.cptd", s3.options)
    assert SECRET not in repr(vars(model))
    assert_same_model(model, quick().fit(Dataset(FRAME, RESPONSES)))
    run_json(
        "predict", f"{bucket}/m.cptd", f"{bucket}/rows/*", "--out", f"{bucket}/p.parquet", *options
    )
    written = pd.read_parquet(s3.files.open(f"{bucket}/p.parquet"))
    assert (written.to_numpy() == model.predict(FRAME)).all()


def test_errors_and_reprs_show_no_secret(s3, bucket):
    dataset = Dataset(f"{bucket}/absent", RESPONSES, storage_options=s3.options)
    assert SECRET not in repr(dataset)
    assert SECRET not in repr(Dataset(f"sftp://me:{SECRET}@127.0.0.1/a?signature={SECRET}"))
    with pytest.raises(InputError, match="absent: there is no such file"):
        quick().fit(dataset)
    with pytest.raises(InputError) as caught:
        quick().fit(
            Dataset(
                f"{bucket}/rows",
                RESPONSES,
                storage_options={"secret": SECRET, "key": "k", "endpoint_url": SECRET},
            )
        )
    assert SECRET not in str(caught.getrepr(chain=True, style="short"))


class FlakyProxy(threading.Thread):
    """Passes requests to the S3 server, but refuses some with an error that no client retries."""

    def __init__(self, port):
        super().__init__(daemon=True)
        self.port, self.n_to_refuse = port, 0
        self.listener = socket.create_server(("127.0.0.1", 0))

    def run(self):
        with suppress(OSError):
            while True:
                with self.listener.accept()[0] as client:
                    self.answer(client, client.recv(65536))

    def answer(self, client, request):
        if self.n_to_refuse and request.startswith(b"GET"):
            self.n_to_refuse -= 1
            client.sendall(
                b"HTTP/1.1 418 Passing fault\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
            )
            return
        with socket.create_connection(("127.0.0.1", self.port)) as server:
            server.sendall(request)
            while data := server.recv(65536):
                client.sendall(data)


@pytest.mark.parametrize("stage", ["Opening", "Loading"])
@pytest.mark.slow
def test_a_passing_fault_of_the_store_is_retried(s3, bucket, stage):
    proxy = FlakyProxy(s3.port)
    proxy.start()
    with proxy.listener:
        options = s3.options | {
            "endpoint_url": f"http://127.0.0.1:{proxy.listener.getsockname()[1]}"
        }
        proxy.n_to_refuse = 2 * (stage == "Opening")
        watch = once_at(stage, lambda: setattr(proxy, "n_to_refuse", 2))
        model = fit_with_callback(
            quick(), Dataset(f"{bucket}/rows", RESPONSES, storage_options=options), watch
        )
    assert proxy.n_to_refuse == 0
    assert_same_model(model, quick().fit(Dataset(FRAME, RESPONSES)))
