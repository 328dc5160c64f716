"""MariaDB, PostgreSQL, etcd and Redis from Debian's packages, each on a small disk of its own."""

import errno
import itertools
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import redis
import requests
import sqlalchemy as sa

from tests.real.ha.lab.ports import reserve_port
from tests.real.ha.lab.processes import Process


@contextmanager
def small_disk():
    """Not under pytest's folder, which the databases' own users cannot enter."""
    with tempfile.TemporaryDirectory(prefix="freqctl-ha-") as folder:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=384m", "tmpfs", folder], check=True)
        try:
            yield Path(folder)
        finally:
            subprocess.run(["umount", "--lazy", folder], check=True)


@contextmanager
def filled(disk):
    ballast = disk / "ballast"
    try:
        with ballast.open("wb", buffering=0) as file:
            while True:
                file.write(bytes(2**20))
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    try:
        yield
    finally:
        ballast.unlink()


def _run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


class _DatabaseServer(Process):
    account: str  # a URL up to the @
    first_database: str
    drop: str

    def __init__(self, disk, command, log, **options):
        super().__init__(command, log, cwd=disk, **options)
        self.disk = disk
        self._numbers = itertools.count()

    def url(self, name, port=None):
        return f"{self.account}@127.0.0.1:{port or self.port}/{name}"

    def execute(self, statement):
        url = self.url(self.first_database)
        engine = sa.create_engine(url, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT")
        with engine.connect() as connection:
            connection.exec_driver_sql(statement)

    def answers(self):
        with suppress(sa.exc.OperationalError):
            self.execute("SELECT 1")
            return True

    @contextmanager
    def new_database(self):
        """Yields the name of an empty one."""
        name = f"freqctl_{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name}")
        yield name
        self.start().execute(self.drop.format(name))


class MariaDB(_DatabaseServer):
    account, first_database, drop = "mysql+pymysql://root", "mysql", "DROP DATABASE {}"

    def __init__(self, disk, log):
        self.port = reserve_port()
        options = [
            "--no-defaults",
            f"--datadir={disk}/data",
            f"--tmpdir={disk}",
            "--user=mysql",
            "--innodb-log-file-size=16M",
        ]
        _run("mariadb-install-db", *options, "--auth-root-authentication-method=normal", cwd=disk)
        address = ["--bind-address=127.0.0.1", f"--port={self.port}", f"--socket={disk}/socket"]
        super().__init__(disk, ["/usr/sbin/mariadbd", *options, *address], log)


class PostgreSQL(_DatabaseServer):
    account, first_database = "postgresql+psycopg://postgres", "postgres"
    drop = "DROP DATABASE {} WITH (FORCE)"

    def __init__(self, disk, log):
        self.port = reserve_port()
        programs, data = max(Path("/usr/lib/postgresql").glob("*/bin")), disk / "data"
        data.mkdir()
        shutil.chown(data, "postgres")
        options = ["--auth=trust", "--encoding=UTF8", "--locale=C.UTF-8", "--no-sync"]
        _run(programs / "initdb", *options, data, user="postgres", cwd=disk)
        command = [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-p", self.port]
        command += ["-k", disk, "--max_wal_size=64MB", "--min_wal_size=32MB"]
        super().__init__(disk, command, log, user="postgres")

    def stop(self, number=signal.SIGINT):
        return super().stop(number)  # on SIGTERM it would wait for its clients to leave

    def kill(self):
        if self.runs:
            self.stop(signal.SIGQUIT)  # as abrupt as SIGKILL, but it takes its children along


class Etcd(Process):
    scheme = "etcd3+http"

    def __init__(self, disk, log):
        self.port = reserve_port()
        self._url, peer = f"http://127.0.0.1:{self.port}", f"http://127.0.0.1:{reserve_port()}"
        command = [
            "etcd",
            f"--data-dir={disk}/data",
            f"--listen-client-urls={self._url}",
            f"--advertise-client-urls={self._url}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
        ]
        super().__init__(command, log)

    def answers(self):
        with suppress(requests.RequestException):
            return requests.get(f"{self._url}/health", timeout=10).ok


class Redis(Process):
    scheme = "redis"

    def __init__(self, disk, log):
        self.port = reserve_port()
        command = ["redis-server", "--bind", "127.0.0.1", "--port", self.port, "--save", ""]
        super().__init__(command, log, cwd=disk)

    def answers(self):
        with suppress(redis.RedisError), redis.Redis("127.0.0.1", self.port) as client:
            return client.ping()
