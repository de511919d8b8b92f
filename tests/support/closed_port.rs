//! A port on 127.0.0.1 that refuses every connection, and that no other program can have meanwhile.

use socket2::{Domain, Socket, Type};

pub struct ClosedPort {
    pub port: u16,
    _held: Socket,
}

impl ClosedPort {
    pub fn hold() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self { port: socket.local_addr().unwrap().as_socket().unwrap().port(), _held: socket }
    }
}
