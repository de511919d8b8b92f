//! Makes a connection pause after every few records that it decrypts. The ciphers are unchanged.
//!
//! tokio counts a socket read as one of a task's 128 steps, so a connection would decrypt up to
//! 2 MiB before git got any of it. Git runs dry during such a burst, and the data leaves the
//! processor's cache. reqwest gives no access to the stream, so the steps are charged here.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};

use rustls::crypto::CipherSuiteCommon;
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, KeyBlockShape, MessageDecrypter,
    MessageEncrypter, OutboundOpaqueMessage, OutboundPlainMessage, Tls12AeadAlgorithm, Tls13AeadAlgorithm,
    UnsupportedOperationError,
};
use rustls::{ConnectionTrafficSecrets, Error, SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite};
use tokio::task::coop::{RestoreOnPending, has_budget_remaining, poll_proceed};

use super::records::RecordCount;

/// Makes a burst about 128 KiB, which is twice what git reads at once.
const BYTES_PER_STEP: usize = 1 << 10;

thread_local! {
    /// An early step of a turn. Dropping it gives back the steps that were left when it was taken.
    static REFUND: RefCell<Option<RestoreOnPending>> = const { RefCell::new(None) };
}

/// rustls's default suites, in their order, with the pause added.
pub static CIPHER_SUITES: LazyLock<Vec<SupportedCipherSuite>> =
    LazyLock::new(|| rustls::crypto::aws_lc_rs::DEFAULT_CIPHER_SUITES.iter().map(paced).collect());

fn paced(suite: &SupportedCipherSuite) -> SupportedCipherSuite {
    match *suite {
        SupportedCipherSuite::Tls12(suite) => SupportedCipherSuite::Tls12(forever(Tls12CipherSuite {
            common: CipherSuiteCommon { ..suite.common },
            aead_alg: forever(Paced(suite.aead_alg)),
            ..*suite
        })),
        SupportedCipherSuite::Tls13(suite) => SupportedCipherSuite::Tls13(forever(Tls13CipherSuite {
            common: CipherSuiteCommon { ..suite.common },
            aead_alg: forever(Paced(suite.aead_alg)),
            ..*suite
        })),
    }
}

fn forever<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// With no step left, it is the next read of the socket that yields, with the task's own waker.
fn spend(steps: usize) {
    for _ in 0..steps {
        let Poll::Ready(step) = poll_proceed(&mut Context::from_waker(Waker::noop())) else {
            return;
        };
        REFUND.with_borrow_mut(|refund| match refund {
            None => *refund = Some(step),
            Some(_) => step.made_progress(),
        });
    }
}

struct Paced<T>(T);

/// HTTP/2 writes only once its reading has paused, and a write needs a step too. Without the refund,
/// window updates and answers to pings would wait for as long as the socket has a backlog.
impl MessageEncrypter for Paced<Box<dyn MessageEncrypter>> {
    fn encrypt(
        &mut self,
        record: OutboundPlainMessage<'_>,
        number: u64,
    ) -> Result<OutboundOpaqueMessage, Error> {
        if !has_budget_remaining() {
            drop(REFUND.take());
        }
        self.0.encrypt(record, number)
    }

    fn encrypted_payload_len(&self, length: usize) -> usize {
        self.0.encrypted_payload_len(length)
    }
}

struct PacedDecrypter(Box<dyn MessageDecrypter>, RecordCount);

impl MessageDecrypter for PacedDecrypter {
    fn decrypt<'a>(
        &mut self,
        record: InboundOpaqueMessage<'a>,
        number: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        spend(1 + record.payload.len() / BYTES_PER_STEP);
        self.1.add_one();
        self.0.decrypt(record, number)
    }
}

impl Tls12AeadAlgorithm for Paced<&'static dyn Tls12AeadAlgorithm> {
    fn decrypter(&self, key: AeadKey, iv: &[u8]) -> Box<dyn MessageDecrypter> {
        Box::new(PacedDecrypter(self.0.decrypter(key, iv), RecordCount::of_handshake()))
    }

    fn encrypter(&self, key: AeadKey, iv: &[u8], extra: &[u8]) -> Box<dyn MessageEncrypter> {
        Box::new(Paced(self.0.encrypter(key, iv, extra)))
    }

    fn key_block_shape(&self) -> KeyBlockShape {
        self.0.key_block_shape()
    }

    fn extract_keys(
        &self,
        key: AeadKey,
        iv: &[u8],
        explicit: &[u8],
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        self.0.extract_keys(key, iv, explicit)
    }
}

impl Tls13AeadAlgorithm for Paced<&'static dyn Tls13AeadAlgorithm> {
    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        Box::new(PacedDecrypter(self.0.decrypter(key, iv), RecordCount::of_handshake()))
    }

    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        Box::new(Paced(self.0.encrypter(key, iv)))
    }

    fn key_len(&self) -> usize {
        self.0.key_len()
    }

    fn extract_keys(
        &self,
        key: AeadKey,
        iv: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        self.0.extract_keys(key, iv)
    }
}

#[cfg(test)]
mod tests {
    use rustls::ContentType::ApplicationData;
    use rustls::ProtocolVersion::TLSv1_2;

    use super::*;

    #[tokio::test]
    async fn each_turn_reads_eight_full_records_and_can_still_write() {
        let cipher = CIPHER_SUITES[0].tls13().unwrap().aead_alg;
        let mut decrypter = cipher.decrypter([7; 32].into(), [7; 12].into());
        let mut encrypter = cipher.encrypter([7; 32].into(), [7; 12].into());
        let turns = async move {
            for turn in 0..3 {
                let mut records = 0;
                while has_budget_remaining() && records < 100 {
                    let mut forged = [0; 16 << 10];
                    let record = InboundOpaqueMessage::new(ApplicationData, TLSv1_2, &mut forged);
                    assert_eq!(decrypter.decrypt(record, records).err(), Some(Error::DecryptError));
                    records += 1;
                }
                assert_eq!(records, 8);
                let record = OutboundPlainMessage {
                    typ: ApplicationData,
                    version: TLSv1_2,
                    payload: b"pong"[..].into(),
                };
                encrypter.encrypt(record, turn).unwrap();
                assert!(has_budget_remaining());
                tokio::task::yield_now().await;
            }
        };
        tokio::spawn(turns).await.unwrap();
    }
}
