//! Certificates made with the `openssl` command, as administrators make theirs.

use std::sync::LazyLock;

use super::Sandbox;

pub const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
pub const LOOPBACK_NAMES: &str = "subjectAltName=DNS:localhost,DNS:*.example.test,IP:127.0.0.1,IP:::1";
pub const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE";

/// Describes `pki/NAME.pem` and `pki/NAME.key`.
#[derive(Clone, Copy)]
pub struct Certificate<'a> {
    pub name: &'a str,
    /// Its own name, to sign itself.
    pub issuer: &'a str,
    pub common_name: &'a str,
    pub key: &'a str,
    /// One to a line. None at all gives a version 1 certificate.
    pub extensions: &'a str,
    pub days: i32,
    /// A flag such as `-sha1`, or nothing for the key's usual one.
    pub digest: &'a str,
}

impl<'a> Certificate<'a> {
    pub fn server(name: &'a str) -> Self {
        Self {
            name,
            issuer: "ca",
            common_name: "localhost",
            key: P256,
            extensions: LOOPBACK_NAMES,
            days: 30,
            digest: "",
        }
    }

    pub fn authority(name: &'a str, issuer: &'a str) -> Self {
        Self { issuer, common_name: name, extensions: AUTHORITY, ..Self::server(name) }
    }

    pub fn client(name: &'a str) -> Self {
        Self { common_name: "tester", extensions: "extendedKeyUsage=clientAuth", ..Self::server(name) }
    }

    /// Returns the certificate's path.
    pub fn make(self, sandbox: &Sandbox) -> String {
        let Self { name, issuer, common_name, key, extensions, days, digest } = self;
        sandbox.write(&format!("pki/{name}.ext"), extensions);
        let signer = if issuer == name {
            format!("-key {name}.key")
        } else {
            format!("-CA {issuer}.pem -CAkey {issuer}.key")
        };
        let extensions = if extensions.is_empty() { String::new() } else { format!("-extfile {name}.ext") };
        sandbox.shell(&format!(
            "cd pki; openssl req -new -nodes -newkey {key} -keyout {name}.key -subj '/CN={common_name}' -out {name}.csr
             openssl x509 -req -in {name}.csr {signer} {extensions} {digest} -days {days} -out {name}.pem; chmod 644 {name}.key"
        ));
        sandbox.path(&format!("pki/{name}.pem"))
    }
}

/// Gives the sandbox the authority `ca` and its certificate `server`, and has git trust them.
pub fn ensure(sandbox: &Sandbox) {
    // Starting `openssl` is dear, so all sandboxes of a process get copies of one pair.
    static FILES: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
        let sandbox = Sandbox::new();
        Certificate::authority("ca", "ca").make(&sandbox);
        Certificate::server("server").make(&sandbox);
        sandbox.shell("ls pki/*").lines().map(|name| (name.into(), sandbox.read(name))).collect()
    });
    if !sandbox.exists("pki/ca.pem") {
        FILES.iter().for_each(|(name, content)| _ = sandbox.write(name, content));
        sandbox.git(&format!("config --global http.sslCAInfo {}", sandbox.path("pki/ca.pem")));
    }
}
