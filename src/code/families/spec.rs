//! Reads code specs such as `shift:n=8,t=3`.

use std::ops::RangeInclusive;
use std::path::Path;

use super::families::{FAMILIES, Family};
use super::{Code, Error, file};

impl Code {
    /// Builds the code that a spec names.
    ///
    /// A spec is a family and its parameters, such as `bcode:n=6` or `auto:n=8,t=3`, or the path
    /// of a TOML file. `drives` stands in for a missing `n`, and for the `k` of `flat`.
    ///
    /// A file's tolerance is only a claim: call [`Code::check`] before trusting data to it.
    pub fn from_spec(spec: &str, drives: Option<usize>) -> Result<Code, Error> {
        let lower = spec.to_lowercase();
        let (name, parameters) = lower.split_once(':').unwrap_or((&lower, ""));
        match FAMILIES.iter().find(|family| family.name() == name.trim()) {
            Some(family) => (family.build)(&Spec::parse(spec, family, parameters, drives)?),
            None if name.contains(['/', '.']) || Path::new(spec).exists() => {
                file::load(Path::new(spec))
            }
            None => Err(Error::Spec { spec: spec.to_owned(), cause: no_such_family(name.trim()) }),
        }
    }
}

fn no_such_family(name: &str) -> String {
    let mut names = FAMILIES.iter().map(Family::name);
    match names.find(|known| strsim::damerau_levenshtein(known, name) <= 1) {
        Some(near) => format!("there is no such family or file; did you mean `{near}`?"),
        None => "there is no such family or file; `peelfs code list` shows the families".into(),
    }
}

/// A spec's parameters, all of which its family knows.
pub(super) struct Spec<'a> {
    text: &'a str,
    example: &'static str,
    values: Vec<(&'a str, usize)>,
    /// The number of drives that the code is for, if known.
    pub drives: Option<usize>,
}

impl<'a> Spec<'a> {
    fn parse(
        text: &'a str,
        family: &Family,
        parameters: &'a str,
        drives: Option<usize>,
    ) -> Result<Self, Error> {
        let example = family.example;
        let mut spec = Spec { text, example, values: Vec::new(), drives };
        for pair in parameters.split(',').filter(|p| !p.trim().is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (key, value) = (key.trim(), value.trim());
            let cause = match value.parse() {
                _ if !family.keys().any(|known| known == key) => "is not a parameter",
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
