//! Makes a connection pause after every few records that it decrypts. The ciphers are unchanged.
//!
//! tokio counts a socket read as one of a task's 128 steps, so a connection would decrypt up to
//! 2 MiB before git got any of it. Git runs dry during such a burst, and the data leaves the
//! processor's cache. reqwest gives no access to the stream, so the steps are charged here.

use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};

use rustls::crypto::CipherSuiteCommon;
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, KeyBlockShape, MessageDecrypter,
    MessageEncrypter, Tls12AeadAlgorithm, Tls13AeadAlgorithm, UnsupportedOperationError,
};
use rustls::{ConnectionTrafficSecrets, Error, SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite};

/// Makes a burst about 112 KiB, which is a little more than git reads at once.
const BYTES_PER_STEP: usize = 1 << 10;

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

struct Paced<T>(T);

impl MessageDecrypter for Paced<Box<dyn MessageDecrypter>> {
    fn decrypt<'a>(
        &mut self,
        record: InboundOpaqueMessage<'a>,
        number: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        // With no step left, it is the next read of the socket that yields, with the task's own waker.
        for _ in 0..record.payload.len() / BYTES_PER_STEP {
            match tokio::task::coop::poll_proceed(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(step) => step.made_progress(),
                Poll::Pending => break,
            }
        }
        self.0.decrypt(record, number)
    }
}

impl Tls12AeadAlgorithm for Paced<&'static dyn Tls12AeadAlgorithm> {
    fn decrypter(&self, key: AeadKey, iv: &[u8]) -> Box<dyn MessageDecrypter> {
        Box::new(Paced(self.0.decrypter(key, iv)))
    }

    fn encrypter(&self, key: AeadKey, iv: &[u8], extra: &[u8]) -> Box<dyn MessageEncrypter> {
        self.0.encrypter(key, iv, extra)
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
        Box::new(Paced(self.0.decrypter(key, iv)))
    }

    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        self.0.encrypter(key, iv)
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
    use rustls::{ContentType, ProtocolVersion};

    use super::*;

    #[tokio::test]
    async fn eight_full_records_use_up_a_turn_and_a_forged_one_is_still_refused() {
        let suite = CIPHER_SUITES[0].tls13().unwrap();
        let mut decrypter = suite.aead_alg.decrypter([7; 32].into(), [7; 12].into());
        let turn = tokio::spawn(async move {
            let mut records = 0;
            while tokio::task::coop::has_budget_remaining() && records < 100 {
                let mut payload = [0; 16 << 10];
                let record = InboundOpaqueMessage::new(
                    ContentType::ApplicationData,
                    ProtocolVersion::TLSv1_2,
                    &mut payload,
                );
                assert_eq!(decrypter.decrypt(record, records).err(), Some(Error::DecryptError));
                records += 1;
            }
            records
        });
        assert_eq!(turn.await.unwrap(), 8);
    }
}
