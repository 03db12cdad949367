//! Sizes as people write them.

/// Reads `512M`, `512 MiB`, `512mb` or `1.5G`. Every unit is a power of 1024.
pub fn parse(text: &str) -> Option<usize> {
    let text = text.trim().to_ascii_lowercase();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let power = match unit.trim_start() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 1,
        "m" | "mb" | "mib" => 2,
        "g" | "gb" | "gib" => 3,
        "t" | "tb" | "tib" => 4,
        _ => return None,
    };
    let bytes = number.parse::<f64>().ok()? * 1024f64.powi(power);
    (bytes < isize::MAX as f64).then_some(bytes as usize)
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn usual_spellings_are_read() {
        for text in ["512M", "512 MiB", "512mb", " 0.5 G ", "536870912"] {
            assert_eq!(parse(text), Some(512 << 20), "{text}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "M", "-1M", "1.2.3G", "5 apples", "99999999999T", "nan"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
