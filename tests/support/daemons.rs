//! Real servers from Debian's packages, each on a free loopback port and stopped when dropped.

use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::{Pid, Signal, kill_process_group};

use super::{Sandbox, pki, wait_for};

pub struct Daemon {
    child: Child,
    pub port: u16,
    /// Files outside the sandbox that it cannot remove, since it is killed.
    leftovers: Vec<String>,
}

/// Below the range that the kernel hands out, so that nothing takes it before the daemon does.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 10_000 + (std::process::id() % 40) as u16 * 500;
    std::iter::repeat_with(|| first + NEXT.fetch_add(1, Ordering::Relaxed))
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

impl Daemon {
    /// Runs `script` in the foreground, and waits until it listens on `port`.
    pub fn start(sandbox: &Sandbox, port: u16, script: &str) -> Self {
        let log = format!("daemon-{port}.log");
        let mut command = sandbox.command("sh");
        command.args(["-ec", &format!("exec >{log} 2>&1; umask 0; {script}")]).env("HOME", sandbox.root());
        command
            .env("KRB5_CONFIG", sandbox.path("krb5.conf"))
            .env("KRB5RCACHEDIR", sandbox.path(&format!("run-{port}")));
        let child = command.stdin(Stdio::null()).process_group(0).spawn().unwrap();
        let mut daemon = Self { child, port, leftovers: Vec::new() };
        wait_for(script, || {
            assert!(
                daemon.child.try_wait().unwrap().is_none(),
                "{script} ended; scripts/test installs it\n{}",
                sandbox.read(&log)
            );
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        daemon
    }

    pub fn https(&self, path: &str) -> String {
        format!("https://localhost:{}/{path}", self.port)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
        for path in &self.leftovers {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Serves `srv` as `/smart/` and `/dumb/`. `extra` goes last, with `$PORT` and `$ROOT` filled in.
pub fn apache(sandbox: &Sandbox, extra: &str) -> Daemon {
    pki::ensure(sandbox);
    let (port, root, exec_path) = (free_port(), sandbox.root().display(), sandbox.git("--exec-path"));
    let modules = "mpm_event authn_core authn_file authz_core authz_user authz_host alias env cgid ssl http2 \
                   auth_basic auth_digest auth_gssapi dav dav_fs proxy proxy_http proxy_connect";
    let modules: String = (modules.split_whitespace())
        .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"))
        .collect();
    let user = if rustix::process::geteuid().is_root() { "User www-data\nGroup www-data" } else { "" };
    let protocols = if extra.contains("Protocols") { "" } else { "Protocols h2 http/1.1" };
    let config = format!(
"{modules}{user}
         ServerName localhost\nServerRoot $ROOT/run-$PORT\nDefaultRuntimeDir .\nPidFile pid\nScriptSock cgi\nDavLockDB locks
         Mutex pthread default
         ErrorLog $ROOT/apache-error.log\nCustomLog $ROOT/apache.log \"%p %u %H %m %U %>s\"
         StartServers 1\nListen 127.0.0.1:$PORT\n{protocols}
         SSLEngine on\nSSLCertificateFile $ROOT/pki/server.pem\nSSLCertificateKeyFile $ROOT/pki/server.key
         SetEnv GIT_PROJECT_ROOT $ROOT/srv\nSetEnv GIT_HTTP_EXPORT_ALL 1\nSetEnv GIT_CONFIG_GLOBAL $ROOT/server.gitconfig
         ScriptAliasMatch ^/(?:[a-z]+/)?smart/(.*) {exec_path}/git-http-backend/$1\nAlias /dumb/ $ROOT/srv/
         {extra}\n"
    );
    sandbox.write("server.gitconfig", "[safe]\ndirectory = *\n");
    let config = sandbox.write(
        &format!("run-{port}/httpd.conf"),
        config.replace("$PORT", &port.to_string()).replace("$ROOT", &root.to_string()),
    );
    Daemon::start(
        sandbox,
        port,
        &format!("chmod -R a+rwX srv run-{port}; exec apache2 -DFOREGROUND -f {config}"),
    )
}

/// Serves `srv` as `/smart/` and `/dumb/`, over HTTP/2 and HTTP/1.1.
pub fn nginx(sandbox: &Sandbox, in_http: &str, in_server: &str) -> Daemon {
    pki::ensure(sandbox);
    let (port, root, exec_path) = (free_port(), sandbox.root().display(), sandbox.git("--exec-path"));
    let folder = sandbox.path(&format!("run-{port}"));
    let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
    let temporary: String = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
        .map(|name| format!("{name}_temp_path {folder}/{name};"))
        .concat();
    let config = format!(
        "{user} daemon off; pid {folder}/pid; events {{ worker_connections 1024; }}
         http {{
           {temporary} client_max_body_size 0; keepalive_requests 100000;
           log_format short '$connection $server_protocol $request_method $uri $status'; access_log {root}/nginx.log short;
           upstream backend {{ server unix:{folder}/cgi; }}
           {in_http}
           server {{
             listen 127.0.0.1:{port} ssl http2; ssl_protocols TLSv1.2 TLSv1.3;
             ssl_certificate {root}/pki/server.pem; ssl_certificate_key {root}/pki/server.key;
             fastcgi_read_timeout 600;
             fastcgi_param SCRIPT_FILENAME {exec_path}/git-http-backend; fastcgi_param PATH_INFO $1;
             fastcgi_param GIT_PROJECT_ROOT {root}/srv; fastcgi_param GIT_HTTP_EXPORT_ALL 1;
             fastcgi_param REQUEST_METHOD $request_method; fastcgi_param QUERY_STRING $query_string;
             fastcgi_param CONTENT_TYPE $content_type; fastcgi_param CONTENT_LENGTH $content_length;
             {in_server}
             location /dumb/ {{ alias {root}/srv/; }}
             location ~ ^/smart(/.*) {{ fastcgi_pass backend; fastcgi_buffering off; }}
           }}
         }}"
    );
    sandbox.write(&format!("run-{port}/nginx.conf"), config);
    let script = format!(
        "fcgiwrap -c 16 -s unix:{folder}/cgi & until [ -S {folder}/cgi ]; do kill -0 $!; sleep 0.01; done
         exec nginx -e {folder}/error.log -c {folder}/nginx.conf"
    );
    Daemon::start(sandbox, port, &script)
}

/// A proxy for loopback targets only. `auth` is its `auth_param` lines, if it is to want a login.
pub fn squid(sandbox: &Sandbox, auth: &str) -> Daemon {
    let port = free_port();
    let folder = sandbox.path(&format!("run-{port}"));
    let access = if auth.is_empty() {
        "http_access allow all"
    } else {
        "acl known proxy_auth REQUIRED\nhttp_access allow known"
    };
    let config = format!(
        "http_port 127.0.0.1:{port}\npid_filename none\ncache deny all\ncache_mem 0\npinger_enable off\nnetdb_filename none
visible_hostname localhost\ndns_nameservers 127.0.0.1\ncache_log {folder}/cache.log\naccess_log stdio:{folder}/access.log
{auth}\nacl near dst 127.0.0.0/8 ::1\nhttp_access deny !near\n{access}\nhttp_access deny all\n"
    );
    sandbox.write(&format!("run-{port}/squid.conf"), config);
    let name = format!("test{port}");
    let script = format!("chmod 777 {folder}; exec squid -N -n {name} -f {folder}/squid.conf");
    let mut squid = Daemon::start(sandbox, port, &script);
    squid.leftovers =
        ["metadata", "queues", "readers"].map(|part| format!("/dev/shm/{name}-cf__{part}.shm")).into();
    squid
}

/// An MIT KDC that knows `tester` and `HTTP/localhost`. Leaves `krb5.conf`, `http.keytab` and `ticket`.
pub fn kdc(sandbox: &Sandbox) -> Daemon {
    let (port, root) = (free_port(), sandbox.root().display());
    sandbox.write(
        "krb5.conf",
        format!(
            "[libdefaults]\ndefault_realm = TEST\ndns_lookup_kdc = false\ndns_canonicalize_hostname = false\nrdns = false
qualify_shortname = \"\"\nforwardable = true\nudp_preference_limit = 1
[realms]\nTEST = {{\nkdc = 127.0.0.1:{port}\nkdc_listen = 127.0.0.1:{port}\nkdc_tcp_listen = 127.0.0.1:{port}
database_name = {root}/principals\nkey_stash_file = {root}/stash\n}}\n"
        ),
    );
    let environment = format!("export KRB5_CONFIG={root}/krb5.conf KRB5_KDC_PROFILE={root}/krb5.conf");
    sandbox.shell(&format!(
        "{environment}; kdb5_util create -s -P master; kadmin.local addprinc -pw secret tester
         kadmin.local addprinc -randkey HTTP/localhost; kadmin.local ktadd -k http.keytab HTTP/localhost; chmod 644 http.keytab"
    ));
    let daemon = Daemon::start(sandbox, port, &format!("{environment}; exec krb5kdc -n"));
    sandbox.shell(&format!("{environment}; echo secret | kinit -c ticket tester"));
    daemon
}
