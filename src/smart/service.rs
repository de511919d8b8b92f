//! The programs that a smart server runs for us.

/// Upload-pack serves a fetch, receive-pack a push, and upload-archive `git archive --remote`.
#[derive(Clone, Copy, PartialEq)]
pub enum Service {
    UploadPack,
    ReceivePack,
    UploadArchive,
}

impl Service {
    /// `name` is as in [`Self::name`]. `None` for any other program.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        [Self::UploadPack, Self::ReceivePack, Self::UploadArchive]
            .into_iter()
            .find(|service| service.name().as_bytes() == name)
    }

    /// With its `git-` prefix, as it stands in a URL.
    pub fn name(self) -> &'static str {
        self.names()[0]
    }

    /// Its own name, and the content types of its requests and results.
    pub(super) fn names(self) -> [&'static str; 3] {
        macro_rules! names {
            ($name:literal) => {
                [
                    $name,
                    concat!("application/x-", $name, "-request"),
                    concat!("application/x-", $name, "-result"),
                ]
            };
        }
        match self {
            Self::UploadPack => names!("git-upload-pack"),
            Self::ReceivePack => names!("git-receive-pack"),
            Self::UploadArchive => names!("git-upload-archive"),
        }
    }
}
