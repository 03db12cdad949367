//! Reads code specs such as `shift:n=8,t=3`.

use std::ops::RangeInclusive;

use crate::code::Error;

/// A spec's parameters, all of which its family knows.
pub(super) struct Spec<'a> {
    text: &'a str,
    example: &'static str,
    values: Vec<(&'a str, usize)>,
    /// The number of drives that the code is for, if known.
    pub drives: Option<usize>,
}

impl<'a> Spec<'a> {
    /// Reads `parameters`, the part of `text` after the colon. `example` shows which keys there are.
    pub fn parse(
        text: &'a str,
        example: &'static str,
        parameters: &'a str,
        drives: Option<usize>,
    ) -> Result<Self, Error> {
        let keys = || example.split([':', ',', '=']).skip(1).step_by(2);
        let mut spec = Spec { text, example, values: Vec::new(), drives };
        for pair in parameters.split(',').filter(|p| !p.trim().is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (key, value) = (key.trim(), value.trim());
            let cause = match value.parse() {
                _ if !keys().any(|known| known == key) => "is not a parameter",
                _ if spec.given(key).is_some() => "is given twice",
                Err(_) => "needs a whole number",
                Ok(value) => {
                    spec.values.push((key, value));
                    continue;
                }
            };
            return Err(spec.error(format!("`{key}` {cause}; write it like `{example}`")));
        }
        Ok(spec)
    }

    pub fn given(&self, key: &str) -> Option<usize> {
        let pair = self.values.iter().find(|(given, _)| *given == key);
        pair.map(|&(_, value)| value)
    }

    /// A parameter that must lie in `range`. Only `n` has a default.
    pub fn get(&self, key: &str, range: RangeInclusive<usize>) -> Result<usize, Error> {
        let value = self.given(key).or(self.drives.filter(|_| key == "n"));
        let (least, most) = (range.start(), range.end());
        Err(self.error(match value {
            Some(value) if range.contains(&value) => return Ok(value),
            Some(value) => format!("{key} must be {least} to {most}, not {value}"),
            None => format!("{key} is missing; write it like `{}`", self.example),
        }))
    }

    pub fn error(&self, cause: String) -> Error {
        let spec = self.text.to_owned();
        Error::Spec { spec, cause }
    }
}
