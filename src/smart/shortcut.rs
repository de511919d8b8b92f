//! With `http.persist`, what an earlier command learnt of a repository saves the 401, and under
//! protocol v2 the whole discovery. Refs are never among it.

use super::advertisement::{Advertisement, AdvertisementParser};
use super::remote::Remote;
use super::service::Service;
use crate::auth::Challenges;
use crate::base::error::Result;
use crate::base::secret;
use crate::persist::wire::Note;
use crate::settings::protocols::NamedBy;
use crate::trace::{curl, trace2};

const LARGEST_NOTE: u64 = 4096;
/// Git cannot take back a request that rests on a capability, so a discovery is skipped only if all that the server
/// offered is among these. Servers do not turn them off, or we can do without them. Others may also hold a token.
const LASTING_OFFERS: [&str; 9] = [
    "agent",
    "fetch",
    "filter",
    "ls-refs",
    "object-format",
    "object-info",
    "server-option",
    "shallow",
    "wait-for-done",
];
/// Git uses this only under `transfer.bundleURI`.
const BUNDLE_URI: &[u8] = b"bundle-uri";

impl Remote {
    /// The name of the note on this discovery, if there is a keeper to hold one.
    pub(super) fn note_key(&self, service: Service, version: u8) -> Result<Option<String>> {
        if self.client.connections.keeper().is_none() {
            return Ok(None);
        }
        let request = self.discovery_request(service, version)?;
        // No shortcut may spare a command the check that its first request would fail.
        self.client.settings.protocols.check(&request.url, NamedBy::Git)?;
        Ok(self.client.note_key(&request.url)?.map(|key| format!("{key} {version}")))
    }

    /// Gets a login ready if one was needed last time, and returns the capabilities if they are fresh.
    /// It may run credential helpers, but never prompts. `None` also if that login cannot be found.
    pub(super) async fn recall(&self, key: &str, service: Service) -> Option<Advertisement> {
        let note = self.client.connections.keeper()?.recall(key.to_owned()).await;
        if !note.challenges.is_empty() {
            let challenges = Challenges::parse(note.challenges.iter().map(Vec::as_slice));
            if !self.client.logins.at(&self.url).anticipate(&challenges, note.was_user_enough, &self.url) {
                return None;
            }
            curl::info("Sending a login unasked: an earlier command needed one here");
            trace2::data("http/persist-skipped", "challenge");
        }
        let mut parser = AdvertisementParser::new(service);
        parser.feed(&note.capabilities?).ok().filter(|is_whole| *is_whole)?;
        let mut server = parser.finish().ok()?;
        if self.client.settings.may_use_bundles && server.offers().any(|offer| offer == BUNDLE_URI) {
            return None;
        }
        secret::reveal();
        server.is_remembered = true;
        self.client.has_skipped_discovery.set(true);
        curl::info("Skipping the discovery: the capabilities that an earlier command got are fresh");
        trace2::data("http/persist-skipped", "discovery");
        Some(server)
    }

    /// Leaves the keeper a note of the challenges that were met, never of the login itself.
    /// `server` is an advertisement that a later command can do without asking for.
    pub(super) async fn remember(&self, key: String, server: Option<&Advertisement>) {
        let login = self.client.logins.at(&self.url);
        let challenges = login.reusable_challenges().map(|challenges| challenges.raw().to_vec());
        let is_enough = challenges.is_some() || login.offered_schemes().is_empty();
        let server =
            server.filter(|server| is_enough && server.version == 2 && server.content.len() <= LARGEST_NOTE);
        let is_lasting =
            |offer: &[u8]| offer == BUNDLE_URI || LASTING_OFFERS.iter().any(|name| name.as_bytes() == offer);
        let server = server.filter(|server| server.offers().all(is_lasting));
        let capabilities = server.and_then(|server| server.content.to_vec().ok());
        self.replace_note(
            key,
            Note {
                challenges: challenges.unwrap_or_default(),
                was_user_enough: login.is_user_enough(),
                capabilities,
            },
        )
        .await;
    }

    /// Does nothing without a keeper. An empty note forgets the old one.
    pub(super) async fn replace_note(&self, key: String, note: Note) {
        if let Some(keeper) = self.client.connections.keeper() {
            keeper.remember(key, note).await;
        }
    }
}
