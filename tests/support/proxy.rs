//! An HTTP proxy that notes each request's login, and takes every name to mean loopback.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

/// The status line and headers with which to turn away a request that has this `Proxy-Authorization`, if any.
type Guard = dyn Fn(Option<&str>) -> Option<&'static str> + Send + Sync;

pub struct HttpProxy {
    pub port: u16,
    /// For each request, its `Proxy-Authorization` or nothing.
    logins: Arc<Mutex<Vec<String>>>,
}

impl HttpProxy {
    /// `routes` has each port that may be asked for, and the port on loopback that stands for it.
    pub fn start(
        routes: Vec<(u16, u16)>,
        guard: impl Fn(Option<&str>) -> Option<&'static str> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), logins: Arc::default() };
        let (logins, shared) = (Arc::downgrade(&proxy.logins), Arc::new((routes, guard)));
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (Some(logins), shared) = (logins.upgrade(), shared.clone()) else { return };
                std::thread::spawn(move || serve(client, &shared.0, &shared.1, logins));
            }
        });
        proxy
    }

    /// Those since the last call.
    pub fn take_logins(&self) -> Vec<String> {
        std::mem::take(&mut self.logins.lock().unwrap())
    }
}

impl Drop for HttpProxy {
    fn drop(&mut self) {
        self.logins = Arc::default();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// One request for each connection.
fn serve(
    mut client: TcpStream,
    routes: &[(u16, u16)],
    guard: &Guard,
    logins: Arc<Mutex<Vec<String>>>,
) -> io::Result<()> {
    let mut from_client = BufReader::new(client.try_clone()?);
    let mut head: Vec<String> =
        (&mut from_client).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some([method, target, _]) =
        head.first().and_then(|line| <[&str; 3]>::try_from(Vec::from_iter(line.split(' '))).ok())
    else {
        return Ok(());
    };
    let is_tunnel = method == "CONNECT";
    let authority = if is_tunnel { target } else { target.split('/').nth(2).unwrap_or_default() };
    let asked = authority.rsplit_once(':').map_or(Some(80), |(_, port)| port.parse().ok());
    let is_login = |line: &mut String| line.to_ascii_lowercase().starts_with("proxy-authorization: ");
    let login =
        head.extract_if(.., is_login).last().map(|line| line["proxy-authorization: ".len()..].to_owned());
    logins.lock().unwrap().push(login.clone().unwrap_or_default());
    drop(logins);

    let port = routes.iter().find(|(port, _)| Some(*port) == asked).map(|(_, port)| *port);
    let (Some(port), None) = (port, guard(login.as_deref())) else {
        let refusal = guard(login.as_deref()).unwrap_or("502 Bad Gateway");
        write!(client, "HTTP/1.1 {refusal}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")?;
        client.shutdown(Shutdown::Write)?;
        return io::copy(&mut from_client, &mut io::sink()).map(drop);
    };
    let mut server = TcpStream::connect(("127.0.0.1", port))?;
    [&client, &server].iter().try_for_each(|socket| socket.set_nodelay(true))?;
    match is_tunnel {
        true => client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?,
        false => server.write_all((head.join("\r\n") + "\r\nConnection: close\r\n\r\n").as_bytes())?,
    }
    let mut from_server = server.try_clone()?;
    std::thread::spawn(move || io::copy(&mut from_client, &mut server).and(server.shutdown(Shutdown::Write)));
    io::copy(&mut from_server, &mut client).and(client.shutdown(Shutdown::Write))
}
