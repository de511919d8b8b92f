//! Private keys under a passphrase: PKCS#8, PKCS#12 and OpenSSL's traditional PEM.

use bstr::ByteSlice;
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, KeyIvInit};
use md5::{Digest, Md5};
use rustls::pki_types::PrivateKeyDer;
use zeroize::Zeroizing;

use super::pem;
use crate::base::error::{Error, Result};

/// The hint for a key in a form that we cannot open.
pub const CONVERT_KEY: &str = "write the key anew with: openssl pkey -aes256";

/// `Ok(None)` means that the passphrase is wrong.
pub type Opened<T> = Result<Option<T>>;

/// Takes PBES2 only. The older PBES1 is an error marked `stock_only`.
pub fn open_pkcs8(
    encrypted: &pkcs8::EncryptedPrivateKeyInfoRef<'_>,
    passphrase: &[u8],
) -> Opened<PrivateKeyDer<'static>> {
    if encrypted.encryption_algorithm.pbes2().is_none() {
        return Err(old_cipher("PBES1"));
    }
    Ok(encrypted.decrypt(passphrase).ok().and_then(|plain| as_key(plain.as_bytes())))
}

/// The key, and all the certificates beside it.
pub fn open_pkcs12(file: &[u8], passphrase: &[u8]) -> Opened<(PrivateKeyDer<'static>, Vec<Vec<u8>>)> {
    const INDEFINITE_SEQUENCE: &[u8] = &[0x30, 0x80];
    use p12_keystore::error::Error::{DerError, MacError, UnpadError};
    let archive = match p12_keystore::Pkcs12Archive::from_pkcs12(file, &passphrase.to_str_lossy()) {
        Ok(archive) => archive,
        Err(MacError(_) | UnpadError) => return Ok(None),
        Err(DerError(_)) if file.starts_with(INDEFINITE_SEQUENCE) => {
            return Err(Error::new("it is BER-encoded, which is not supported").stock_only());
        }
        Err(DerError(_)) => {
            return Err(Error::new("it is not PEM, a DER certificate or DER-encoded PKCS#12"));
        }
        Err(other) => return Err(Error::new(format!("cannot open it as PKCS#12: {other}")).stock_only()),
    };
    let key = archive.keys.first().and_then(|bag| as_key(bag.key.as_der()));
    let certificates = archive.certs.iter().map(|bag| bag.cert.as_der().to_vec()).collect();
    Ok(Some((key.ok_or_else(|| Error::new("it holds no private key"))?, certificates)))
}

/// `cipher_and_iv` is the block's `DEK-Info` header.
pub fn open_traditional(
    cipher_and_iv: &[u8],
    encrypted: &[u8],
    passphrase: &[u8],
) -> Opened<PrivateKeyDer<'static>> {
    fn decrypt<D: KeyIvInit + BlockModeDecrypt>(key: &[u8], iv: &[u8], encrypted: &[u8]) -> Option<Vec<u8>> {
        D::new_from_slices(key, iv).ok()?.decrypt_padded_vec::<Pkcs7>(encrypted).ok()
    }
    let (cipher, iv) = cipher_and_iv.split_once_str(",").unwrap_or((cipher_and_iv, b""));
    let iv: Vec<u8> =
        iv.chunks(2).filter_map(|pair| u8::from_str_radix(pair.to_str().ok()?, 16).ok()).collect();

    // OpenSSL's derivation: MD5 of the last digest, the passphrase and the IV's first eight bytes.
    let salted = Zeroizing::new([passphrase, iv.get(..8).unwrap_or_default()].concat());
    let first = Md5::digest(&*salted);
    let key = Zeroizing::new([first, Md5::new_with_prefix(first).chain_update(&*salted).finalize()].concat());
    let plain = match cipher {
        b"AES-128-CBC" => decrypt::<cbc::Decryptor<aes::Aes128>>(&key[..16], &iv, encrypted),
        b"AES-192-CBC" => decrypt::<cbc::Decryptor<aes::Aes192>>(&key[..24], &iv, encrypted),
        b"AES-256-CBC" => decrypt::<cbc::Decryptor<aes::Aes256>>(&key, &iv, encrypted),
        b"DES-EDE3-CBC" => decrypt::<cbc::Decryptor<des::TdesEde3>>(&key[..24], &iv, encrypted),
        other => return Err(old_cipher(&other.to_str_lossy())),
    };
    Ok(plain.and_then(|plain| as_key(&Zeroizing::new(plain))))
}

/// A wrong passphrase gives valid padding once in 256 tries, but hardly a whole DER value too.
fn as_key(der: &[u8]) -> Option<PrivateKeyDer<'static>> {
    PrivateKeyDer::try_from(der).ok().filter(|_| pem::is_der(der)).map(|key| key.clone_key())
}

fn old_cipher(name: &str) -> Error {
    Error::new(format!("the key is encrypted with {name}, which is not supported"))
        .hint(CONVERT_KEY)
        .stock_only()
}
