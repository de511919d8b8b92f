//! What the test server answers when no script interferes: the real `git http-backend`, and
//! static files with ranges under `/dumb/`.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};

use super::{Sandbox, Seen};

pub struct Backend {
    git: PathBuf,
    root: String,
    /// The bodies of replies, by those of their requests.
    pub memory: Mutex<HashMap<Bytes, Bytes>>,
    /// How many of its processes are running, or may be about to.
    pub at_work: Arc<AtomicUsize>,
}

pub struct Answer {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Box<dyn AsyncRead + Send + Unpin>,
}

impl Answer {
    pub fn of(status: u16, headers: &[(&str, &str)], body: impl Into<Vec<u8>>) -> Self {
        let headers = headers.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Self { status, headers, body: Box::new(std::io::Cursor::new(body.into())) }
    }

    pub async fn take_body(&mut self) -> Vec<u8> {
        let mut body = Vec::new();
        self.body.read_to_end(&mut body).await.unwrap();
        body
    }
}

/// Counts as work until it is dropped.
pub struct Busy(Arc<AtomicUsize>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Backend {
    pub fn new(sandbox: &Sandbox) -> Self {
        Self {
            git: sandbox.git.clone(),
            root: sandbox.path("srv"),
            memory: Mutex::default(),
            at_work: Arc::default(),
        }
    }

    /// For a request for a pack.
    pub async fn remembered(&self, request: &Seen) -> Answer {
        let known = self.memory.lock().unwrap().get(&request.body).cloned();
        let body = match known {
            Some(body) => body,
            None => self.answer(request).await.take_body().await.into(),
        };
        self.memory.lock().unwrap().insert(request.body.clone(), body.clone());
        let head = Answer::of(200, &[("content-type", "application/x-git-upload-pack-result")], "");
        Answer { body: Box::new(std::io::Cursor::new(body)), ..head }
    }

    pub fn busy(&self) -> Busy {
        self.at_work.fetch_add(1, SeqCst);
        Busy(self.at_work.clone())
    }

    pub async fn answer(&self, request: &Seen) -> Answer {
        let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
        let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        match path.strip_prefix("/dumb/") {
            Some(file) => self.file(file, request),
            None => self.cgi(&path, query, request).await,
        }
    }

    fn file(&self, name: &str, request: &Seen) -> Answer {
        let Ok(content) = std::fs::read(format!("{}/{name}", self.root)) else {
            return Answer::of(404, &[], "");
        };
        let tag = format!("\"{:x}\"", BuildHasherDefault::<DefaultHasher>::default().hash_one(&content));
        let start = (request
            .header("range")
            .filter(|_| request.header("if-range").is_none_or(|known| known == tag)))
        .map(|range| range.trim_start_matches("bytes=").trim_end_matches('-').parse::<usize>().unwrap());
        let total = content.len();
        match start {
            None => Answer::of(200, &[("etag", &tag), ("content-length", &total.to_string())], content),
            Some(start) if start >= total => Answer::of(416, &[], ""),
            Some(start) => {
                let range = format!("bytes {start}-{}/{total}", total - 1);
                Answer::of(206, &[("etag", &tag), ("content-range", &range)], &content[start..])
            }
        }
    }

    async fn cgi(&self, path: &str, query: &str, request: &Seen) -> Answer {
        // Under `/v0/` is a server that has never heard of protocol versions.
        let (path, protocol) = match path.strip_prefix("/v0") {
            Some(path) if path.starts_with('/') => (path, ""),
            _ => (path, request.header("git-protocol").unwrap_or_default()),
        };
        let mut command = tokio::process::Command::new(&self.git);
        command.arg("http-backend").env_clear().envs([
            ("PATH", "/usr/bin:/bin"),
            ("GIT_CONFIG_NOSYSTEM", "1"),
            ("GIT_HTTP_EXPORT_ALL", "1"),
            ("GIT_PROJECT_ROOT", &self.root),
            ("PATH_INFO", path),
            ("QUERY_STRING", query),
            ("REQUEST_METHOD", &request.method),
            ("CONTENT_TYPE", request.header("content-type").unwrap_or_default()),
            ("GIT_PROTOCOL", protocol),
        ]);
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let (mut stdin, body) = (child.stdin.take().unwrap(), request.body.clone());
        let mut output = BufReader::new(child.stdout.take().unwrap());
        let busy = self.busy();
        tokio::spawn(async move {
            let _ = stdin.write_all(&body).await;
            drop(stdin);
            let _ = child.wait().await;
            drop(busy);
        });

        let (mut status, mut headers) = (200, Vec::new());
        loop {
            let mut line = String::new();
            output.read_line(&mut line).await.unwrap();
            match line.trim_end().split_once(": ") {
                Some(("Status", value)) => status = value[..3].parse().unwrap(),
                Some((name, value)) => headers.push((name.to_ascii_lowercase(), value.to_owned())),
                None => return Answer { status, headers, body: Box::new(output) },
            }
        }
    }
}
