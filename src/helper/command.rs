//! One line from git, as gitremote-helpers(7) defines it.

use bstr::ByteSlice;

/// Arguments are as git wrote them, neither unquoted nor checked.
#[derive(Debug, PartialEq)]
pub enum Command<'a> {
    Capabilities,
    Option {
        name: &'a [u8],
        value: &'a [u8],
    },
    List {
        for_push: bool,
    },
    /// `<id> <name>`. More such lines may follow, up to a blank one.
    Fetch(&'a [u8]),
    /// A refspec. More such lines may follow, up to a blank one.
    Push(&'a [u8]),
    Get {
        url: &'a [u8],
        path: &'a [u8],
    },
    /// The service's name, such as `git-upload-pack`.
    StatelessConnect(&'a [u8]),
    /// The end of a batch, or of the conversation.
    Blank,
    /// Also a known command that lacks its arguments.
    Unknown,
}

impl<'a> Command<'a> {
    /// `line` is without its newline.
    pub fn parse(line: &'a [u8]) -> Self {
        match line.split_once_str(" ").unwrap_or((line, b"")) {
            (b"", b"") => Self::Blank,
            (b"capabilities", b"") => Self::Capabilities,
            (b"list", attributes) => Self::List { for_push: attributes.contains_str("for-push") },
            (_, b"") => Self::Unknown,
            (b"option", option) => {
                // Older gits send `option object-format` without a value.
                let (name, value) = option.split_once_str(" ").unwrap_or((option, b"true"));
                Self::Option { name, value }
            }
            (b"fetch", wanted) => Self::Fetch(wanted),
            (b"push", refspec) => Self::Push(refspec),
            (b"get", rest) => {
                rest.split_once_str(" ").map_or(Self::Unknown, |(url, path)| Self::Get { url, path })
            }
            (b"stateless-connect", service) => Self::StatelessConnect(service),
            _ => Self::Unknown,
        }
    }
}
