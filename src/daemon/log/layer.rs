//! Turning the events and spans of `tracing` into lines of text.
//!
//! A line begins with the spans that it happened in, from the outermost. A span's own line comes
//! when it ends, so the steps of a request are logged before the request itself:
//!
//! ```text
//! fsync{id=18 ino=2} > commit: took 2.004s
//! fsync{id=18 ino=2}: took 2.005s, ok
//! ```

use std::fmt::{Debug, Write};
use std::time::Instant;

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::{LookupSpan, Scope};
use tracing_subscriber::util::SubscriberInitExt;

use super::sinks;

/// Starts the log. A span or event above its level costs one atomic load, and its fields are not
/// even evaluated.
pub fn start() {
    let level = sinks::ASKED_LEVEL.unwrap_or(LevelFilter::INFO);
    tracing_subscriber::registry().with(level).with(Lines(sinks::write)).init();
}

/// Passes each finished line to a function.
struct Lines<W>(W);

/// What is kept for a span until it ends.
struct OpenSpan {
    started: Instant,
    fields: Fields,
}

/// The fields of a span or an event, as text.
#[derive(Default)]
struct Fields {
    /// An event's `message`, or a span's `result`. It stands at the end of the line.
    outcome: String,
    /// The other fields, each as `name=value`.
    pairs: Vec<String>,
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        match field.name() {
            "message" | "result" => self.outcome = format!("{value:?}"),
            name => self.pairs.push(format!("{name}={value:?}")),
        }
    }
}

/// The start of a line, such as `fsync{id=18 ino=2} > commit`.
fn describe<'a>(scope: Scope<'a, impl LookupSpan<'a>>) -> String {
    let spans = scope.from_root().map(|span| match span.extensions().get::<OpenSpan>() {
        Some(open) if !open.fields.pairs.is_empty() => {
            format!("{}{{{}}}", span.name(), open.fields.pairs.join(" "))
        }
        _ => span.name().to_owned(),
    });
    spans.collect::<Vec<_>>().join(" > ")
}

impl<S, W> Layer<S> for Lines<W>
where
    S: tracing::Subscriber + for<'a> LookupSpan<'a>,
    W: Fn(Level, &str) + 'static,
{
    fn on_new_span(&self, attributes: &Attributes, id: &Id, context: Context<S>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        span.extensions_mut().insert(OpenSpan { started: Instant::now(), fields });
    }

    fn on_record(&self, id: &Id, values: &Record, context: Context<S>) {
        let Some(span) = context.span(id) else { return };
        if let Some(open) = span.extensions_mut().get_mut::<OpenSpan>() {
            values.record(&mut open.fields);
        }
    }

    fn on_event(&self, event: &Event, context: Context<S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);

        let spans = context.event_scope(event).map(|scope| describe(scope) + ": ");
        let mut line = spans.unwrap_or_default() + &fields.outcome;
        line.extend(fields.pairs.iter().flat_map(|pair| [" ", pair]));
        (self.0)(*event.metadata().level(), &line);
    }

    fn on_close(&self, id: Id, context: Context<S>) {
        let Some(span) = context.span(&id) else { return };
        let mut line = describe(span.scope());

        if let Some(OpenSpan { started, fields }) = span.extensions().get() {
            let _ = write!(line, ": took {:.3?}", started.elapsed());
            if !fields.outcome.is_empty() {
                let _ = write!(line, ", {}", fields.outcome);
            }
        }
        (self.0)(*span.metadata().level(), &line);
    }
}

#[cfg(test)]
mod tests {
    use tracing::{debug_span, field};

    use super::*;

    /// The lines of one request at this level, without the durations.
    fn lines_at(level: LevelFilter) -> Vec<String> {
        let (sender, lines) = crossbeam_channel::unbounded();
        let collect = move |_, line: &str| sender.send(line.to_owned()).unwrap();
        let subscriber = tracing_subscriber::registry().with(level).with(Lines(collect));

        tracing::subscriber::with_default(subscriber, || {
            let request = debug_span!("fsync", id = 7, ino = 2, result = field::Empty).entered();
            debug_span!("commit").in_scope(|| tracing::warn!(tries = 2, "a drive is slow"));
            request.record("result", field::display("EIO"));
        });

        let without_duration = |line: String| {
            let words = line.split(' ').filter(|word| !word.starts_with(char::is_numeric));
            words.collect::<Vec<_>>().join(" ")
        };
        lines.try_iter().map(without_duration).collect()
    }

    #[test]
    fn spans_are_logged_as_they_end_but_only_at_the_level_debug() {
        let expected = [
            "fsync{id=7 ino=2} > commit: a drive is slow tries=2",
            "fsync{id=7 ino=2} > commit: took",
            "fsync{id=7 ino=2}: took EIO",
        ];
        assert_eq!(lines_at(LevelFilter::DEBUG), expected);
        assert_eq!(lines_at(LevelFilter::INFO), ["a drive is slow tries=2"]);
    }
}
