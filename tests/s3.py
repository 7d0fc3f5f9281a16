"""moto's S3 server on loopback, with dummy keys."""

import contextlib
import logging
import threading
from types import SimpleNamespace

import fsspec
import pytest
from moto.server import create_backend_app
from werkzeug.serving import make_server

_FULL = b"<Error><Code>QuotaExceeded</Code><Message>The bucket is full.</Message></Error>"


@contextlib.contextmanager
def s3_bucket(name="scans"):
    """Yield a bucket's `url`. While its `is_full()` is true, the server takes no more data."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = create_backend_app("s3")
    bucket = SimpleNamespace(url=f"s3://{name}", is_full=lambda: False)

    def application(request, respond):
        if request["REQUEST_METHOD"] in ("PUT", "POST") and bucket.is_full():
            respond("403 Forbidden", [("Content-Type", "application/xml")])
            return [_FULL]
        return moto(request, respond)

    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for variable, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }.items():
            patch.setenv(variable, value)
        fsspec.get_filesystem_class("s3").clear_instance_cache()  # they know an earlier server
        fsspec.filesystem("s3").mkdir(name)
        try:
            yield bucket
        finally:
            server.shutdown()
