//! The settings of reqwest that only some systems have.

use reqwest::ClientBuilder;

use super::ipc::PrivateListener;

pub fn without_system_timeout(builder: ClientBuilder) -> ClientBuilder {
    builder
}

pub fn connecting_to(builder: ClientBuilder, listener: &PrivateListener) -> ClientBuilder {
    builder.windows_named_pipe(listener.name.as_str())
}
