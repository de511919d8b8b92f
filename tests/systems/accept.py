"""Takes a build for any system through what users do with it. See scripts/accept."""

from __future__ import annotations

import argparse
import random
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path

from machines import Native, Wine, clean_environment
from server import Server, make_certificate

FILES = 120
FILE_SIZE = 50_000
WHOLE = FILES * FILE_SIZE
COPY = "dépôt 测试"


class Site:
    """A repository on a server, and a user's machine."""

    def __init__(self, scratch: Path, machine: Native) -> None:
        self.scratch, self.machine, self.root = scratch, machine, scratch / "srv"
        self.root.mkdir()
        self.on_server("init -q -b main repo")
        for number in range(FILES):
            (self.root / "repo" / f"file{number}").write_bytes(random.Random(number).randbytes(FILE_SIZE))
        for command in ("add .", "commit -qm files", "config uploadpack.allowFilter true", "repack -adq"):
            self.on_server(f"-C repo {command}")
        self.authority, tls = make_certificate(scratch, "trusted")
        self.server = Server(self.root, clean_environment(scratch), tls)
        self.url = f"https://localhost:{self.server.port}/repo"
        self.settings = [f"http.sslCAInfo={machine.path(self.authority)}", "core.autocrlf=false"]

    def on_server(self, arguments: str) -> str:
        command = ["git", *arguments.split()]
        return subprocess.check_output(command, cwd=self.root, env=clean_environment(self.scratch), text=True).strip()

    def command(self, arguments: list[str], settings: tuple[str, ...]) -> list[str]:
        return ["git", *(word for setting in [*self.settings, *settings] for word in ("-c", setting)), *arguments]

    def git(self, *arguments: str, settings: tuple[str, ...] = (), code: int = 0) -> str:
        found, output = self.machine.run(*self.command(list(arguments), settings))
        assert found == code, f"git {' '.join(arguments)} gave {found}:\n{output}"
        return output

    def remove_copy(self) -> None:
        if (copy := self.machine.home / COPY).exists():
            for file in copy.rglob("*"):
                file.chmod(0o700)
            shutil.rmtree(copy)

    def clone(self, *settings: str, url: str = "", flags: str = "") -> str:
        """Checks that our helper has run, and that the clone is whole."""
        self.remove_copy()
        log = self.machine.home / "results"
        log.unlink(missing_ok=True)
        output = self.git("clone", *flags.split(), url or self.url, COPY, settings=(f"http.resultLog={self.machine.path(log)}", *settings))
        assert '"outcome":"ok"' in log.read_text(), log.read_text()
        assert self.git("-C", COPY, "rev-parse", "HEAD").strip() == self.on_server("-C repo rev-parse HEAD")
        self.git("-C", COPY, "fsck")
        assert not list((self.machine.home / COPY / ".git").rglob("tmp_https*"))
        return output


def switches_on(site: Site) -> None:
    site.git("https", "status", "--check", code=1)
    code, output = site.machine.switch_on()
    assert code == 0, output
    site.git("https", "status", "--check")
    site.git("https", "doctor", site.url)


def clones_over_tls(site: Site) -> None:
    for version in (0, 2):
        no_file = "NUL" if site.machine.is_windows else "/dev/null"
        assert "warning" not in site.clone(f"protocol.version={version}", f"http.cookieFile={no_file}", "http.saveCookies")
    site.on_server("-C repo update-server-info")
    site.clone(url=site.url.replace("/repo", "/static/repo/.git"))


def refuses_a_wrong_certificate(site: Site) -> None:
    other = Server(site.root, {}, make_certificate(site.scratch, "unknown")[1])
    assert "unable to get local issuer" in site.git("ls-remote", f"https://localhost:{other.port}/repo", code=128)
    assert "subject name" in site.git("ls-remote", site.url.replace("localhost", "127.0.0.1"), code=128)


def trusts_as_schannel_does(site: Site) -> None:
    machine = site.machine
    assert isinstance(machine, Wine)
    schannel = ("http.sslBackend=schannel",)
    for check in ("best-effort", "false", "true"):
        settings = (*schannel, f"http.schannelCheckRevoke={check}")
        assert "the system's store" in site.git("ls-remote", site.url, settings=settings, code=128)
    assert "warning" not in site.git("ls-remote", site.url, settings=(*schannel, "http.schannelUseSSLCAInfo=true"))
    # Unlike Windows, Wine refuses a certificate of which it cannot tell whether it is revoked.
    lists = Server(site.scratch, {}, None)

    def serve(name: str, is_revoked: bool) -> str:
        authority, tls = make_certificate(site.scratch, name, f"http://127.0.0.1:{lists.port}/static/{name}.crl", is_revoked)
        machine.trust(authority)
        return f"https://localhost:{Server(site.root, site.server.environment, tls).port}/repo"

    url = serve("former", True)
    assert "certificate revoked" in site.git("ls-remote", url, settings=schannel, code=128)
    site.git("ls-remote", url, settings=(*schannel, "http.schannelCheckRevoke=false"))
    url = serve("company", False)
    site.git("ls-remote", url, settings=schannel)
    assert "subject name" in site.git("ls-remote", url.replace("localhost", "127.0.0.1"), settings=schannel, code=128)
    site.git("ls-remote", url, settings=("http.sslBackend=OpenSSL",), code=128)


def waits_out_a_429(site: Site) -> None:
    site.server.faults = ["429"]
    assert "waiting 1 second" in site.clone("http.maxRate=50/s", "http.maxTransfers=1")


def resumes_a_cut_clone(site: Site) -> None:
    site.server.faults = ["cut"]
    assert "resuming" in site.clone()
    assert site.server.bytes_sent < WHOLE * 1.2


def finishes_a_clone_that_is_limited_and_cut(site: Site) -> None:
    site.server.faults = ["429", "cut", "429"]
    output = site.clone()
    assert "resuming" in output and output.count("rate limited") == 2


def resumes_a_killed_clone(site: Site) -> None:
    site.server.faults = ["stall"]
    site.remove_copy()
    git = site.machine.start(*site.command(["clone", site.url, "killed"], ()))
    assert site.server.has_stalled.wait(60)
    kept = site.machine.home / "cache_home"
    started = time.monotonic()
    while sum(part.stat().st_size for part in kept.rglob("*.part")) < WHOLE * 0.6:
        assert time.monotonic() < started + 60, "nothing is kept"
        time.sleep(0.1)
    git.kill()
    git.wait()
    assert site.server.was_left.wait(30), "the helper has outlived git"
    site.clone()
    assert site.server.bytes_sent < WHOLE * 1.3


def fails_at_a_deadline(site: Site) -> None:
    site.server.challenge = 'Basic realm="test"'
    settings = ("http.deadline=3", "credential.helper=!sleep 100; :")
    assert "http.deadline" in site.git("ls-remote", site.url, settings=settings, code=128)


def pushes_in_parts(site: Site) -> None:
    site.clone()
    site.on_server("init -q --bare -b main pushed")
    site.server.largest_body = WHOLE // 4
    site.git("-C", COPY, "push", site.url.replace("repo", "pushed"), "main", settings=("http.pushPartSize=1m",))
    assert site.on_server("-C pushed show-ref") == site.on_server("-C repo show-ref")
    assert site.server.pushes > 4
    site.on_server("-C pushed fsck --no-dangling --no-progress")


def uses_a_credential_helper_and_netrc(site: Site) -> None:
    site.server.challenge = 'Basic realm="test"'
    site.git("ls-remote", site.url, code=128)
    site.clone("credential.helper=!f() { echo $1 >>asked; echo username=tester; echo password=secret; }; f")
    assert (site.machine.home / "asked").read_text().split() == ["get", "store"]
    netrc = site.machine.home / ("_netrc" if site.machine.is_windows else ".netrc")
    netrc.write_bytes(b"machine localhost\r\nlogin tester\r\npassword secret\r\n")
    site.git("ls-remote", site.url)
    netrc.unlink()


def uses_the_cache(site: Site) -> None:
    site.clone("http.cache=true")
    for change in ("commit -q --allow-empty -m more", "commit -q --allow-empty --amend -m other"):
        site.on_server(f"-C repo {change}")
        site.server.behave()
        assert "warning" not in site.clone("http.cache=true")
        assert site.server.bytes_sent < WHOLE / 10
    assert len(list((site.machine.home / "cache_home/git-remote-https/clones").iterdir())) == 1


def goes_through_a_proxy(site: Site) -> None:
    proxy = Server(site.root, {}, None)
    site.server.faults = ["cut"]
    site.clone(f"http.proxy=http://127.0.0.1:{proxy.port}")
    assert proxy.tunnels > 0


def shares_a_connection(site: Site) -> None:
    for _ in range(2):
        assert "warning" not in site.clone("http.persist=60")
    site.on_server("init -q --bare shared")
    site.git("-C", COPY, "push", site.url.replace("repo", "shared"), "main", settings=("http.persist=60",))
    assert site.server.connections == 1
    assert "Ended background process" in site.git("https", "clean")


def clones_submodules(site: Site) -> None:
    site.on_server("init -q -b main outer")
    site.on_server("-C outer -c protocol.file.allow=always submodule -q add ../repo inner")
    site.on_server("-C outer commit -qm inner")
    site.git("clone", "--recursive", site.url.replace("repo", "outer"), "outer")
    assert (site.machine.home / "outer/inner/file0").stat().st_size == FILE_SIZE


def follows_an_upgrade_into_another_folder(site: Site) -> None:
    machine = site.machine
    assert isinstance(machine, Wine)
    newer = Path(shutil.copytree(machine.programs, site.scratch / "newer", ignore=lambda _, names: [name for name in names if not name.endswith(".exe")]))
    assert machine.run(machine.path(newer / "git-https.exe"), "enable")[0] == 0
    assert "newer" in site.git("https", "status")
    shutil.rmtree(newer)
    site.clone()
    site.git("https", "enable")
    (machine.home / "my.tool.cmd").write_text("exit 7\n")
    site.git("https", "run", r".\my.tool", code=7)


def switches_off(site: Site) -> None:
    code, output = site.machine.switch_off()
    assert code == 0, output
    site.git("https", "status", "--check", code=1)
    assert "git-remote-https" not in site.git("--exec-path")
    site.git("config", "http.maxRetries", code=1)


def steps_for(machine: Native) -> list[Callable[[Site], None]]:
    # No real system's store or account is ours to change.
    under_wine = [trusts_as_schannel_does, follows_an_upgrade_into_another_folder] if isinstance(machine, Wine) else []
    return [
        switches_on,
        clones_over_tls,
        refuses_a_wrong_certificate,
        *under_wine,
        waits_out_a_429,
        resumes_a_cut_clone,
        finishes_a_clone_that_is_limited_and_cut,
        resumes_a_killed_clone,
        fails_at_a_deadline,
        pushes_in_parts,
        uses_a_credential_helper_and_netrc,
        uses_the_cache,
        goes_through_a_proxy,
        shares_a_connection,
        clones_submodules,
        switches_off,
    ]


def passes(step: Callable[[Site], None], site: Site) -> bool:
    site.server.behave()
    try:
        step(site)
    except (AssertionError, OSError, subprocess.SubprocessError):
        traceback.print_exc()
        print(f"FAILED  {step.__name__}; git last said:\n{(site.machine.home / 'output').read_text('utf-8', 'replace')}")
        return False
    print(f"ok      {step.__name__}", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/accept", description=__doc__)
    parser.add_argument("programs", type=Path, help="the folder with the two programs")
    parser.add_argument("--wine", type=Path, metavar="FOLDER", help="the folder with a Windows git.exe, and its sh.exe")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        home, programs = Path(scratch).resolve() / "Zoë's home", arguments.programs.resolve()
        home.mkdir()
        machine = Wine(home, programs, arguments.wine.resolve()) if arguments.wine else Native(home, programs)
        try:
            site = Site(home.parent, machine)
            return [passes(step, site) for step in steps_for(machine)].count(False)
        finally:
            machine.close()


if __name__ == "__main__":
    sys.exit(main())
