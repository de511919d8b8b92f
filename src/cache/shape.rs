//! The kinds of fetch that each have an entry of their own, so that they do not replace each other's.

/// How much of a repository a fetch is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Extent {
    /// Some branches, with their history.
    Branch,
    /// All branches.
    Full,
    /// Also refs that are neither branches nor tags.
    Mirror,
    /// To a depth.
    Shallow,
    /// The files that a partial clone has fetched later. Unlike any other, such an entry has no tips.
    Files,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub extent: Extent,
    /// Under `blob:none`.
    pub is_blobless: bool,
}

const NAMES: [(Extent, &str); 5] = [
    (Extent::Branch, "branch"),
    (Extent::Full, "full"),
    (Extent::Mirror, "mirror"),
    (Extent::Shallow, "shallow"),
    (Extent::Files, "files"),
];
const BLOBLESS: &str = "-blobless";

impl Shape {
    /// As it stands in the names of files.
    pub fn name(self) -> String {
        let extent = NAMES.iter().find(|(extent, _)| *extent == self.extent).map_or("", |(_, name)| name);
        format!("{extent}{}", if self.is_blobless && self.extent != Extent::Files { BLOBLESS } else { "" })
    }

    pub fn from_name(name: &str) -> Option<Self> {
        let stem = name.strip_suffix(BLOBLESS);
        let (extent, _) = NAMES.iter().find(|(_, known)| *known == stem.unwrap_or(name))?;
        Some(Self { extent: *extent, is_blobless: stem.is_some() || *extent == Extent::Files })
    }

    /// Whether an entry of this shape can spare a fetch of shape `wanted` any download.
    pub fn seeds(self, wanted: Self) -> bool {
        match (self.extent, wanted.extent) {
            (_, Extent::Files) => self.extent == Extent::Files || !self.is_blobless,
            (Extent::Files, _) => false,
            // A fetch without a depth would stop at its edge too.
            (Extent::Shallow, extent) if extent != Extent::Shallow => false,
            _ => wanted.is_blobless || !self.is_blobless,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_seeds_only_a_fetch_that_needs_no_more_below_its_tips_than_it_has() {
        let names = ["full", "branch", "mirror-blobless", "shallow", "shallow-blobless", "files"];
        let shapes = names.map(|name| Shape::from_name(name).unwrap());
        assert_eq!(shapes.map(Shape::name), names);
        let seeded = |entry: Shape| {
            String::from_iter(shapes.map(|wanted| if entry.seeds(wanted) { 'x' } else { '.' }))
        };
        assert_eq!(shapes.map(seeded), ["xxxxxx", "xxxxxx", "..x.x.", "...xxx", "....x.", ".....x"]);
    }
}
