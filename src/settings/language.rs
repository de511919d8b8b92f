//! `Accept-Language`, from the user's locale variables.

use http::HeaderValue;

/// With the final `*`, this keeps every weight within the three decimals that HTTP allows.
const MOST_LANGUAGES: usize = 250;

/// `None` if the locale names no language, as `C` and `POSIX` do not.
pub fn accept_language() -> Option<HeaderValue> {
    let preferred = ["LANGUAGE", "LC_ALL", "LC_MESSAGES", "LANG"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))?;
    HeaderValue::from_str(&weigh(&preferred)?).ok()
}

fn weigh(preferred: &str) -> Option<String> {
    let locales = preferred.split(':');
    let tags: Vec<String> = locales
        .filter_map(|locale| locale.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next())
        .filter(|tag| !["", "C", "POSIX"].contains(tag))
        .take(MOST_LANGUAGES)
        .map(|tag| tag.replace('_', "-"))
        .collect();
    let (first, others) = tags.split_first()?;
    let decimals = tags.len().ilog10() as usize + 1;
    let weights = (1..10usize.pow(decimals as u32)).rev();
    let mut header = first.clone();
    for (tag, weight) in others.iter().map(String::as_str).chain(["*"]).zip(weights) {
        header.push_str(&format!(", {tag};q=0.{weight:0decimals$}"));
    }
    Some(header)
}

#[cfg(test)]
mod tests {
    use super::weigh;

    #[test]
    fn weights_fall_in_order_of_preference() {
        assert_eq!(weigh("C.UTF-8"), None);
        assert_eq!(weigh("pt_BR.UTF-8::fi@x").unwrap(), "pt-BR, fi;q=0.9, *;q=0.8");
        assert!(weigh("a:b:c:d:e:f:g:h:i:j").unwrap().ends_with("j;q=0.91, *;q=0.90"));
    }
}
