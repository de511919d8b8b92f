"""A git server and a proxy on loopback, with faults on demand. They need only Python, git and openssl."""

from __future__ import annotations

import base64
import os
import select
import socket
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

LOGIN = "Basic " + base64.b64encode(b"tester:secret").decode()


def make_certificate(folder: Path, name: str, list_url: str = "", is_revoked: bool = False) -> tuple[Path, ssl.SSLContext]:
    """A new authority's file, and a server's context with a certificate for localhost from it.

    That certificate names `list_url` for its authority's list of revoked ones, which is written as `NAME.crl`.
    """

    def openssl(arguments: str) -> None:
        subprocess.run(["openssl", *arguments.split()], cwd=folder, check=True, capture_output=True)

    (folder / "openssl.cnf").write_text(
        "[req]\ndistinguished_name=names\nprompt=no\n[names]\nCN=unused\n"
        "[root]\nbasicConstraints=critical,CA:true\nkeyUsage=keyCertSign,cRLSign\n"
        "[ca]\ndefault_ca=list\n[list]\ndatabase=revoked\ndefault_md=sha256\ndefault_crl_days=1\n"
        "[leaf]\nsubjectAltName=DNS:localhost\nextendedKeyUsage=serverAuth\n"
        + (f"crlDistributionPoints=URI:{list_url}\n" if list_url else "")
    )
    new = "req -config openssl.cnf -newkey rsa:2048 -nodes -sha256"
    openssl(f"{new} -x509 -days 2 -extensions root -subj /CN={name} -keyout root.key -out {name}.pem")
    openssl(f"{new} -subj /CN=localhost -keyout leaf.key -out leaf.csr")
    openssl(
        f"x509 -req -sha256 -days 1 -in leaf.csr -CA {name}.pem -CAkey root.key -set_serial {2 + is_revoked}"
        " -extfile openssl.cnf -extensions leaf -out leaf.pem"
    )
    if list_url:
        (folder / "revoked").write_text("")
        authority = f"ca -config openssl.cnf -cert {name}.pem -keyfile root.key"
        if is_revoked:
            openssl(f"{authority} -revoke leaf.pem")
        openssl(f"{authority} -gencrl -out list.pem")
        openssl(f"crl -in list.pem -outform DER -out {name}.crl")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "leaf.pem", folder / "leaf.key")
    return folder / f"{name}.pem", context


class Server(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self, root: Path, environment: dict[str, str], tls: ssl.SSLContext | None) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.root, self.environment, self.tls = root, environment, tls
        self.port: int = self.server_address[1]
        self.behave()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def behave(self) -> None:
        """Forgets all faults and counts."""
        # For the next requests for a pack: `429`, `cut` or `stall`.
        self.faults: list[str] = []
        self.challenge: str | None = None
        self.largest_body: int | None = None
        self.bytes_sent = self.connections = self.pushes = self.tunnels = 0
        self.has_stalled, self.was_left = threading.Event(), threading.Event()

    def finish_request(self, request: socket.socket, client_address: tuple[str, int]) -> None:
        self.connections += 1
        try:
            with self.tls.wrap_socket(request, server_side=True) if self.tls else request as stream:
                super().finish_request(stream, client_address)
        except OSError:
            pass  # The client has refused the certificate, or has been killed.


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Server

    def log_message(self, *_: object) -> None:
        pass

    def read_body(self) -> bytes:
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        body = bytearray()
        while size := int(self.rfile.readline() or b"0", 16):
            body += self.rfile.read(size + 2)[:size]
        self.rfile.readline()
        return bytes(body)

    def reply(self, status: int, headers: dict[str, str], body: bytes = b"", fault: str = "") -> None:
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        sent = body[: len(body) * 4 // 5] if fault else body
        self.server.bytes_sent += len(sent)
        self.wfile.write(sent)
        self.close_connection |= bool(fault)
        if fault == "stall":
            self.server.has_stalled.set()
            try:
                self.rfile.read(1)
            finally:
                self.server.was_left.set()

    def do_GET(self) -> None:
        server, body = self.server, self.read_body()
        is_for_pack = self.path.endswith("git-upload-pack") and self.command == "POST" and b"ls-refs" not in body
        fault = server.faults.pop(0) if is_for_pack and server.faults else ""
        if server.challenge and self.headers["Authorization"] != LOGIN:
            return self.reply(401, {"WWW-Authenticate": server.challenge})
        if fault == "429":
            return self.reply(429, {"Retry-After": "1"})
        if server.largest_body and len(body) > server.largest_body:
            return self.reply(413, {})
        server.pushes += self.command == "POST" and self.path.endswith("git-receive-pack")
        path, _, query = self.path.partition("?")
        if path.startswith("/static/"):
            file = server.root / path.removeprefix("/static/")
            return self.reply(200, {}, file.read_bytes()) if file.is_file() else self.reply(404, {})
        request = {
            "GIT_PROJECT_ROOT": os.fspath(server.root),
            "GIT_HTTP_EXPORT_ALL": "1",
            "REMOTE_USER": "tester",
            "REQUEST_METHOD": self.command,
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "CONTENT_TYPE": self.headers["Content-Type"] or "",
            "HTTP_CONTENT_ENCODING": self.headers["Content-Encoding"] or "",
            "HTTP_GIT_PROTOCOL": self.headers["Git-Protocol"] or "",
        }
        answer = subprocess.run(["git", "http-backend"], input=body, env=server.environment | request, capture_output=True)
        head, _, content = answer.stdout.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        headers.pop("Content-Length", None)
        self.reply(int(headers.pop("Status", "200")[:3]), headers, content, fault)

    do_POST = do_GET

    def do_CONNECT(self) -> None:
        """A tunnel to that port on loopback, whatever host is named."""
        self.server.tunnels += 1
        self.close_connection = True
        with socket.create_connection(("127.0.0.1", int(self.path.rpartition(":")[2]))) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while data := (source := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                other[source].sendall(data)
