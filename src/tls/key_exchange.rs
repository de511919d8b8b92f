//! Key exchange, with every random byte taken from the operating system.
//!
//! As cargo builds it, aws-lc seeds its own generator from CPU jitter on first use, which costs
//! more than all the rest of a short run. So the key shares are made here from system randomness,
//! with the arithmetic left to aws-lc and libcrux. Only signing with a client key pays that cost.

use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey};
use libcrux_ml_kem::mlkem768::{self, MlKem768Ciphertext, MlKem768KeyPair};
use rustls::crypto::{ActiveKeyExchange, GetRandomFailed, SecureRandom, SharedSecret, SupportedKxGroup};
use rustls::ffdhe_groups::FfdheGroup;
use rustls::{Error, NamedGroup, PeerMisbehaved, ProtocolVersion};
use zeroize::Zeroizing;

const INVALID_SHARE: Error = Error::PeerMisbehaved(PeerMisbehaved::InvalidKeyShare);

static X25519: Curve = Curve { name: NamedGroup::X25519, algorithm: &agreement::X25519, bits: 256 };
static P256: Curve = Curve { name: NamedGroup::secp256r1, algorithm: &agreement::ECDH_P256, bits: 256 };
static P384: Curve = Curve { name: NamedGroup::secp384r1, algorithm: &agreement::ECDH_P384, bits: 384 };
/// TLS 1.2 servers also need this offer before they will use a P-521 certificate.
static P521: Curve = Curve { name: NamedGroup::secp521r1, algorithm: &agreement::ECDH_P521, bits: 521 };

/// In order of preference. The first is post-quantum, and for TLS 1.3 only.
pub static GROUPS: [&dyn SupportedKxGroup; 5] = [&Hybrid, &X25519, &P256, &P384, &P521];

/// Stands in for aws-lc's generator wherever rustls needs random bytes.
#[derive(Debug)]
pub struct SystemRandom;

impl SecureRandom for SystemRandom {
    fn fill(&self, buffer: &mut [u8]) -> Result<(), GetRandomFailed> {
        getrandom::fill(buffer).map_err(|_| GetRandomFailed)
    }
}

#[derive(Debug)]
struct Curve {
    name: NamedGroup,
    algorithm: &'static agreement::Algorithm,
    bits: usize,
}

struct CurveShare {
    name: NamedGroup,
    private: PrivateKey,
    public: agreement::PublicKey,
}

impl Curve {
    /// Draws again while aws-lc finds the number outside the curve's order (FIPS 186-5, A.2.2).
    fn generate(&self) -> Result<CurveShare, Error> {
        let mut scalar = Zeroizing::new(vec![0; self.bits.div_ceil(8)]);
        for _ in 0..8 {
            SystemRandom.fill(&mut scalar)?;
            scalar[0] &= 0xff >> (scalar.len() * 8 - self.bits);
            if let Ok(private) = PrivateKey::from_private_key(self.algorithm, &scalar)
                && let Ok(public) = private.compute_public_key()
            {
                return Ok(CurveShare { name: self.name, private, public });
            }
        }
        Err(Error::FailedToGetRandomBytes)
    }
}

impl SupportedKxGroup for Curve {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        Ok(Box::new(self.generate()?))
    }

    fn name(&self) -> NamedGroup {
        self.name
    }

    fn ffdhe_group(&self) -> Option<FfdheGroup<'static>> {
        None
    }
}

impl CurveShare {
    fn agree(&self, peer: &[u8]) -> Result<SharedSecret, Error> {
        // TLS allows only uncompressed points (RFC 8446, 4.2.8.2), while aws-lc reads other forms too.
        if peer.len() != self.public.as_ref().len()
            || (self.name != NamedGroup::X25519 && peer.first() != Some(&4))
        {
            return Err(INVALID_SHARE);
        }
        let peer = UnparsedPublicKey::new(self.private.algorithm(), peer);
        agreement::agree(&self.private, peer, INVALID_SHARE, |secret| Ok(SharedSecret::from(secret)))
    }
}

impl ActiveKeyExchange for CurveShare {
    fn complete(self: Box<Self>, peer: &[u8]) -> Result<SharedSecret, Error> {
        self.agree(peer)
    }

    fn pub_key(&self) -> &[u8] {
        self.public.as_ref()
    }

    fn group(&self) -> NamedGroup {
        self.name
    }
}

/// X25519MLKEM768. In both the shares and the secret, the ML-KEM part comes first.
#[derive(Debug)]
struct Hybrid;

struct HybridShare {
    post_quantum: MlKem768KeyPair,
    classical: CurveShare,
    public: Vec<u8>,
}

impl SupportedKxGroup for Hybrid {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let mut seed = Zeroizing::new([0; 64]);
        SystemRandom.fill(&mut *seed)?;
        let post_quantum = mlkem768::generate_key_pair(*seed);
        let classical = X25519.generate()?;
        let public = [&post_quantum.pk()[..], classical.pub_key()].concat();
        Ok(Box::new(HybridShare { post_quantum, classical, public }))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::X25519MLKEM768
    }

    fn ffdhe_group(&self) -> Option<FfdheGroup<'static>> {
        None
    }

    fn usable_for_version(&self, version: ProtocolVersion) -> bool {
        version == ProtocolVersion::TLSv1_3
    }
}

impl ActiveKeyExchange for HybridShare {
    fn complete(self: Box<Self>, peer: &[u8]) -> Result<SharedSecret, Error> {
        let (ciphertext, point) = peer.split_at_checked(MlKem768Ciphertext::len()).ok_or(INVALID_SHARE)?;
        let ciphertext = MlKem768Ciphertext::try_from(ciphertext).map_err(|_| INVALID_SHARE)?;
        let classical = self.classical.agree(point)?;
        let post_quantum =
            Zeroizing::new(mlkem768::decapsulate(self.post_quantum.private_key(), &ciphertext));
        Ok(SharedSecret::from([&post_quantum[..], classical.secret_bytes()].concat()))
    }

    /// Offering the X25519 half on its own too spares older servers a second round trip.
    fn hybrid_component(&self) -> Option<(NamedGroup, &[u8])> {
        Some((self.classical.name, self.classical.pub_key()))
    }

    fn complete_hybrid_component(self: Box<Self>, peer: &[u8]) -> Result<SharedSecret, Error> {
        self.classical.agree(peer)
    }

    fn pub_key(&self) -> &[u8] {
        &self.public
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::X25519MLKEM768
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_group_agrees_with_the_one_in_rustls() {
        let theirs = rustls::crypto::aws_lc_rs::ALL_KX_GROUPS;
        for group in GROUPS {
            let server = match group.name() {
                // rustls has none, so ours must do for both sides.
                NamedGroup::secp521r1 => group,
                name => *theirs.iter().find(|other| other.name() == name).unwrap(),
            };
            let share = group.start().unwrap();
            assert_ne!(share.pub_key(), group.start().unwrap().pub_key());
            let reply = server.start_and_complete(share.pub_key()).unwrap();
            assert_eq!(share.complete(&reply.pub_key).unwrap().secret_bytes(), reply.secret.secret_bytes());
        }
    }

    #[test]
    fn degenerate_shares_are_refused() {
        for group in GROUPS {
            for size in [0, 32, 65, 97, 133, 1120] {
                for first in [0, 4] {
                    let mut share = vec![0; size];
                    if size > 32 {
                        share[0] = first;
                    }
                    assert!(group.start().unwrap().complete(&share).is_err(), "{:?} {size}", group.name());
                }
            }
        }
    }
}
