//! `http.sslCipherList`: OpenSSL's list syntax, over the suites that rustls has.

use rustls::SupportedCipherSuite;

use crate::base::error::{Error, Result};

/// OpenSSL's words for groups of ciphers, and a part that the IANA name of each member has.
/// `SHA256` and `SHA384` are not among them: they name a MAC, which these ciphers do without.
const GROUPS: [(&[&str], &str); 8] = [
    (&["ALL", "DEFAULT", "HIGH", "TLSv1.2", "NORMAL", "PROFILE=SYSTEM"], ""),
    (&["ECDHE", "EECDH", "ECDH", "kECDHE", "kEECDH"], "ECDHE"),
    (&["aRSA"], "_RSA_"),
    (&["ECDSA", "aECDSA"], "ECDSA"),
    (&["AES", "AESGCM", "FIPS"], "AES"),
    (&["AES128"], "AES_128"),
    (&["AES256"], "AES_256"),
    (&["CHACHA20"], "CHACHA20"),
];

/// As in curl, the list chooses among TLS 1.2 suites, and limits TLS 1.3 only if it names suites of it.
/// A list that leaves no suite is an error marked `stock_only`.
pub fn select(list: &str, available: &[SupportedCipherSuite]) -> Result<Vec<SupportedCipherSuite>> {
    let mut chosen = Vec::new();
    let mut banned = Vec::new();
    let words = list.split([':', ',', ' ']).filter_map(|word| word.split('@').next());
    for word in words.filter(|word| !word.is_empty()) {
        let name = word.trim_start_matches(['!', '-', '+']);
        let named: Vec<_> = available
            .iter()
            .copied()
            .filter(|suite| name.split('+').all(|part| is_named(*suite, part)))
            .collect();
        match word.as_bytes()[0] {
            b'!' => banned.extend(named),
            b'-' => chosen.retain(|suite| !named.contains(suite)),
            b'+' => chosen.sort_by_key(|suite| named.contains(suite)),
            _ => chosen.extend(named.into_iter().filter(|suite| !chosen.contains(suite)).collect::<Vec<_>>()),
        }
    }
    chosen.retain(|suite| !banned.contains(suite));
    if chosen.is_empty() {
        return Err(Error::new(format!(
            "http.sslCipherList '{list}' names only old ciphers or unknown ones"
        ))
        .hint("the supported ones use ECDHE with AES-GCM or ChaCha20-Poly1305")
        .stock_only());
    }
    if chosen.iter().all(|suite| suite.tls13().is_none()) {
        let tls13 = available.iter().filter(|suite| suite.tls13().is_some() && !banned.contains(suite));
        chosen.splice(..0, tls13.copied());
    }
    Ok(chosen)
}

/// We meet OpenSSL's security level 2, and the order that `@STRENGTH` asks for is only a wish.
/// Any other `@` directive is an error marked `stock_only`.
pub fn check_directives(list: &str) -> Result<()> {
    for directive in list.split([':', ',', ' ']).flat_map(|word| word.split('@').skip(1)) {
        if !["STRENGTH", "SECLEVEL=0", "SECLEVEL=1", "SECLEVEL=2"].contains(&directive) {
            return Err(
                Error::new(format!("'@{directive}' in http.sslCipherList is not supported")).stock_only()
            );
        }
    }
    Ok(())
}

fn is_named(suite: SupportedCipherSuite, word: &str) -> bool {
    let iana = iana_name(suite);
    let openssl = iana
        .replace("TLS_", "")
        .replace("WITH_", "")
        .replace("AES_", "AES")
        .replace("POLY1305_SHA256", "POLY1305")
        .replace('_', "-");
    let is_in_group = || GROUPS.iter().any(|(words, part)| words.contains(&word) && iana.contains(part));
    word.eq_ignore_ascii_case(&iana)
        || (suite.tls13().is_none() && (word.eq_ignore_ascii_case(&openssl) || is_in_group()))
}

fn iana_name(suite: SupportedCipherSuite) -> String {
    suite.suite().as_str().unwrap_or_default().replace("TLS13_", "TLS_")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(list: &str) -> Result<Vec<String>> {
        let suites = select(list, rustls::crypto::aws_lc_rs::ALL_CIPHER_SUITES)?;
        Ok(suites.into_iter().map(iana_name).collect())
    }

    #[test]
    fn names_groups_and_exclusions_choose_tls12_suites() {
        let chacha = "TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256";
        for list in [
            "ECDHE-RSA-CHACHA20-POLY1305:RC4-MD5",
            chacha,
            "HIGH:!AES:!aNULL:-ECDSA:@SECLEVEL=2",
            "aRSA+CHACHA20@SECLEVEL=1",
        ] {
            assert_eq!(selected(list).unwrap()[3..], [chacha], "{list}");
        }
        assert_eq!(selected("TLS_AES_128_GCM_SHA256").unwrap(), ["TLS_AES_128_GCM_SHA256"]);
        assert_eq!(selected("HIGH:!SHA1:!SHA256:!SHA384").unwrap(), selected("HIGH").unwrap());
        assert!(
            check_directives("HIGH:@STRENGTH:@SECLEVEL=2").is_ok()
                && check_directives("ALL@SECLEVEL=3").is_err()
        );
        assert!(selected("AES256-SHA:DES-CBC3-SHA").is_err());
    }
}
