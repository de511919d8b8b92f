//! The user's side of a case: the URL, the config, the credential helpers, the files and the variables.
//!
//! Each source of logins has a password of its own, so that a server's record shows where one came from.

use super::super::case::Case;
use super::host::{Hosts, OTHER_NAME};
use crate::support::Sandbox;

pub struct Setup {
    /// Git's arguments, for each command in turn.
    pub commands: Vec<String>,
    pub variables: Vec<(String, String)>,
}

struct Machine<'a> {
    sandbox: &'a Sandbox,
    case: &'a Case,
    hosts: &'a Hosts,
    config: Vec<(String, String)>,
    variables: Vec<(String, String)>,
}

pub fn host_name(case: &Case) -> &str {
    if case.has("host") { case.get("host") } else { "127.0.0.1" }
}

pub fn set_up(sandbox: &Sandbox, case: &Case, hosts: &Hosts) -> Setup {
    let mut machine = Machine { sandbox, case, hosts, config: Vec::new(), variables: Vec::new() };
    machine.add_settings();
    machine.add_helpers();
    machine.add_files();
    machine.add_proxy();
    let mut config = sandbox.read("home/.gitconfig");
    for (key, value) in &machine.config {
        let ((section, rest), (_, name)) = (key.split_once('.').unwrap(), key.rsplit_once('.').unwrap());
        let subsection =
            rest.rsplit_once('.').map(|(subsection, _)| format!(" {subsection:?}")).unwrap_or_default();
        config += &format!("[{section}{subsection}]\n{name} = {value:?}\n");
    }
    sandbox.write("home/.gitconfig", config);

    let userinfo = match case.get("userinfo") {
        "user" => "tester@",
        "right" => "tester:url-s3cret@",
        "wrong" => "tester:wrong-url-s3cret@",
        "token" => "token-s3cret@",
        "escaped" => "tester%40corp:url%2F%3A%25-s3cret@",
        "no-user" => ":url-s3cret@",
        "no-password" => "token-s3cret:@",
        "hash" => &machine.misleading_login('#'),
        "slash" => &machine.misleading_login('/'),
        _ => "",
    };
    let path = match case.get("path") {
        "slash" => "repo.git/",
        "space" => "re%20po.git",
        "doubled" => "repo.git//",
        _ => "repo.git",
    };
    let (scheme, host) = (hosts.scheme, machine.host());
    let url = format!("{scheme}://{userinfo}{host}/{path}");
    sandbox.git(&format!("-C work remote add origin '{url}'"));
    let mut commands = vec![match case.get("command") {
        "clone" => format!("clone -q '{url}' copy"),
        "push" => "-C work push -q origin main".into(),
        _ => "-C work ls-remote origin".into(),
    }];
    commands.extend(case.has("then-private").then(|| format!("ls-remote {scheme}://{host}/private.git")));
    Setup { commands, variables: machine.variables }
}

impl Machine<'_> {
    fn host(&self) -> String {
        format!("{}:{}", host_name(self.case), self.hosts.home.port)
    }

    /// A user and a password that pass for a host and a port, at which nobody listens.
    fn misleading_login(&self, bare: char) -> String {
        format!("127.0.0.1:{}{bare}cret@", self.hosts.closed.port)
    }

    fn set(&mut self, key: &str, value: impl ToString) {
        self.config.push((key.into(), value.to_string()));
    }

    fn add_settings(&mut self) {
        let case = self.case;
        for name in ["git.example.test", OTHER_NAME] {
            for port in [self.hosts.home.port, self.hosts.other.port] {
                self.set("http.curloptResolve", format!("{name}:{port}:127.0.0.1"));
            }
        }
        self.set("http.retryAfter", 0);
        let odd = case.get("odd").split_once('=');
        let protocol = case.has("protocol").then_some(("protocol.version", "0"));
        for (key, value) in
            case.starting_with("http.").chain(case.starting_with("credential.")).chain(odd).chain(protocol)
        {
            self.set(key, value);
        }
        let header = match case.get("header") {
            "plain" => "X-Note: hello",
            "secret" => "X-Token: header-s3cret",
            // That of `tester:header-s3cret`.
            "login" => "Authorization: Basic dGVzdGVyOmhlYWRlci1zM2NyZXQ=",
            "no-colon" => "X-Token header-s3cret",
            "empty" => "X-Note;",
            "removed" => "Accept:",
            "no-name" => ": header-s3cret",
            _ => return,
        };
        self.set("http.extraHeader", header);
    }

    fn add_helpers(&mut self) {
        let (scheme, host, calls) = (self.hosts.scheme, self.host(), self.sandbox.path("calls"));
        for (number, name) in [(1, "one"), (2, "two")] {
            let token = format!("echo authtype=Bearer; echo credential={name}-s3cret");
            let kind = match (self.case.get(&format!("helper{number}")), self.case.get("guard")) {
                ("fitting", "bearer") => "token",
                ("fitting", "stages") => "stages",
                ("fitting", _) => "right",
                (kind, _) => kind,
            };
            let answer = match kind {
                "" => continue,
                "right" => format!("echo username=tester; echo password={name}-s3cret"),
                "wrong" => format!("echo username=wrong; echo password=wrong-{name}-s3cret"),
                "user" => "echo username=tester".into(),
                "password" => format!("echo password={name}-s3cret"),
                "token" => format!("echo 'capability[]=authtype'; {token}"),
                "bare-token" => token,
                "stages" => "printf 'capability[]=%s\\n' authtype state; echo authtype=Staged
                     case $input in *state\\[\\]=begun*) echo credential=second-s3cret ;;
                     *) echo credential=first-s3cret; echo 'state[]=begun'; echo continue=1 ;; esac"
                    .into(),
                "expired" => {
                    format!("echo username=tester; echo password={name}-s3cret; echo password_expiry_utc=1")
                }
                "quit" => "echo quit=1".into(),
                "fails" => "echo the helper is broken >&2; exit 1".into(),
                _ => ":".into(),
            };
            let act = match kind {
                "store" => "echo \"$input\" | git credential-store $1".into(),
                _ => format!("[ $1 = get ] || exit 0; {answer}"),
            };
            let helper = self
                .sandbox
                .script(name, &format!("set -f; input=$(cat); echo {name} $1 $input >>{calls}; {act}"));
            let section = match self.case.get(&format!("section{number}")) {
                "url" => format!("{scheme}://{host}."),
                "path" => format!("{scheme}://{host}/repo.git."),
                "user" => format!("{scheme}://tester@{host}."),
                "bare-host" => format!("{host}."),
                "wildcard" => format!("{scheme}://*.example.test:{}.", self.hosts.home.port),
                "elsewhere" => format!("{scheme}://{OTHER_NAME}:{}.", self.hosts.other.port),
                "reset" => {
                    self.set(&format!("credential.{scheme}://{host}.helper"), "");
                    String::new()
                }
                _ => String::new(),
            };
            self.set(&format!("credential.{section}helper"), helper);
        }
        if self.case.has("askpass") {
            let (user, password) = match self.case.get("askpass") {
                "right" => ("tester", "typed-s3cret"),
                _ => ("wrong", "wrong-typed-s3cret"),
            };
            let answer = format!(
                "echo \"prompt $1\" >>{calls}; case $1 in User*) echo {user} ;; *) echo {password} ;; esac"
            );
            self.variables.push(("GIT_ASKPASS".into(), self.sandbox.script("askpass", &answer)));
        }
    }

    fn add_files(&mut self) {
        let name = host_name(self.case).to_lowercase();
        let netrc = match self.case.get("netrc") {
            "" => None,
            "right" => Some(format!("machine {name} login tester password netrc-s3cret")),
            "wrong" => Some(format!("machine {name}\n  login wrong\n  password wrong-netrc-s3cret")),
            "default" => Some(
                "machine far.test login a password far-s3cret\ndefault login tester password netrc-s3cret"
                    .into(),
            ),
            "elsewhere" => Some(format!("machine {OTHER_NAME} login tester password netrc-s3cret")),
            "other-user" => Some(format!("machine {name} login somebody password netrc-s3cret")),
            _ => Some(format!("# a comment\nmachine {name} password \"netrc \\\"-s3cret\" login tester")),
        };
        netrc.map(|text| self.sandbox.write("home/.netrc", text + "\n"));

        let line = |domain: &str, path: &str, expires: u32, name: &str, value: &str| {
            let reach = if domain.starts_with('.') { "TRUE" } else { "FALSE" };
            format!("{domain}\t{reach}\t{path}\tFALSE\t{expires}\t{name}\t{value}-s3cret\n")
        };
        let for_host = line(&name, "/", 0, "session", "host");
        let cookies = match self.case.get("cookies") {
            "" => return,
            "host" => for_host,
            "both" => {
                line(".example.test", "/", 0, "session", "domain")
                    + &for_host
                    + &line(&name, "/", 0, "another", "last")
            }
            "paths" => {
                for_host
                    + &line(&name, "/repo.git", 0, "id", "deep")
                    + &line(&name, "/", 0, "longer-name", "long")
            }
            "expired" => line(&name, "/", 5, "session", "old") + &line(&name, "/", 0, "id", "new"),
            _ => format!("Set-Cookie: session=header-s3cret; Domain={name}; Path=/\n"),
        };
        self.set("http.cookieFile", self.sandbox.write("home/cookies", cookies));
    }

    fn add_proxy(&mut self) {
        let login = match self.case.get("proxy-login") {
            "right" => "surfer:proxy-s3cret@",
            "user" => "surfer@",
            "wrong" => "surfer:wrong-proxy-s3cret@",
            "escaped" => "corp%5Csurfer:proxy%23-s3cret@",
            "hash" => &self.misleading_login('#'),
            _ => "",
        };
        let (url, scheme) = (format!("http://{login}127.0.0.1:{}", self.hosts.proxy.port), self.hosts.scheme);
        match self.case.get("proxy") {
            "" => {}
            key @ ("http.proxy" | "remote.origin.proxy") => self.set(key, url),
            "scheme" => self.variables.push((format!("{scheme}_proxy"), url)),
            "SCHEME" => self.variables.push((format!("{scheme}_proxy").to_uppercase(), url)),
            variable => self.variables.push((variable.into(), url)),
        }
        if self.case.has("no_proxy") {
            self.variables.push(("no_proxy".into(), self.case.get("no_proxy").into()));
        }
    }
}
