//! The settings of reqwest that only some systems have.

use reqwest::ClientBuilder;

use super::ipc::PrivateListener;

/// Leaves it to our own timeouts and the keep-alive settings to say when a connection is dead.
pub fn without_system_timeout(builder: ClientBuilder) -> ClientBuilder {
    #[cfg(target_os = "linux")]
    let builder = builder.tcp_user_timeout(None);
    builder
}

/// Has every connection go to `listener`, whatever the URL.
pub fn connecting_to(builder: ClientBuilder, listener: &PrivateListener) -> ClientBuilder {
    builder.unix_socket(listener.address.clone())
}
