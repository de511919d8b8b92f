//! The POST of one smart request: its headers, its body's form, and the words for its failure.

use std::io;
use std::sync::Arc;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::remote::Remote;
use super::service::Service;
use crate::base::console;
use crate::base::error::{Context, Error, Result};
use crate::base::spool::{READ_BACK, Spool};
use crate::fault::{Cause, Fault, Reply};
use crate::http::{Purpose, Request};
use crate::transport::Upload;

const WORTH_COMPRESSING: u64 = 1024;

impl Remote {
    /// Only builds the request, with `upload` as it is.
    pub fn post(
        &self,
        service: Service,
        version: u8,
        purpose: Purpose,
        upload: Arc<Upload>,
    ) -> Result<Request> {
        let [name, request_type, result_type] = service.names();
        let mut request = Request {
            accept: result_type,
            body: Some((request_type, upload)),
            ..Request::get(&self.url, name, purpose)?
        };
        if version > 0 {
            request = request.header("git-protocol", format!("version={version}"));
        }
        Ok(request)
    }

    /// A request that only reads. `body` is whole already, but is chunked by the same rule as a push.
    /// The request has a copy of it. Under `--verbose`, this prints the `POST` line.
    pub fn post_query(&self, service: Service, version: u8, body: &Spool) -> Result<Request> {
        if body.len() <= self.client.settings.largest_sized_body {
            return self.post_sized(service, version, body);
        }
        self.announce(service, "chunked");
        self.post(service, version, Purpose::Query, Upload::chunked(body.duplicate()?, None))
    }

    /// The same, but always with a length, for a request that git has not made. The command may then outlast its login.
    pub fn post_sized_query(&self, service: Service, version: u8, body: &Spool) -> Result<Request> {
        self.client.note_prolonged();
        self.post_sized(service, version, body)
    }

    /// A body over 1 KiB is gzipped, unless the server has refused that.
    fn post_sized(&self, service: Service, version: u8, body: &Spool) -> Result<Request> {
        if body.len() <= WORTH_COMPRESSING || !self.client.may_compress() {
            self.announce(service, &format!("{} bytes", body.len()));
            return self.post(service, version, Purpose::Query, Upload::sized(body.duplicate()?));
        }
        let mut encoder = GzEncoder::new(Spool::new(), Compression::default());
        let compressed =
            io::copy(&mut body.reader(), &mut encoder).and_then(|_| encoder.finish()).context(READ_BACK)?;
        self.announce(service, &format!("gzip {} to {} bytes", body.len(), compressed.len()));
        let mut request = self.post(service, version, Purpose::Query, Upload::sized(compressed))?;
        if self.client.settings.retry.is_on() {
            request.plain_body = Some(Upload::sized(body.duplicate()?));
        }
        Ok(request.header("content-encoding", "gzip"))
    }

    /// Prints the stock helper's `POST` line, under `--verbose` only.
    pub fn announce(&self, service: Service, form: &str) {
        if self.verbosity > 1 {
            console::line(format_args!("POST {} ({form})", service.name()));
        }
    }
}

/// Words a failed POST as the stock helper does. It prints as `error:`, and leaves the `fatal:` line to git.
pub fn rpc_failure(error: Fault) -> Error {
    let (codes, cause) = (error.stock_codes(), error.cause());
    error.into_error().leaving_last_word_to_git().reword(|why| match (codes, cause) {
        (Some(codes), _) => format!("RPC failed; {codes} {why}"),
        (None, Cause::Reply(Reply::Unexpected | Reply::Said(_))) => why.to_owned(),
        (None, _) => format!("RPC failed; {why}"),
    })
}
