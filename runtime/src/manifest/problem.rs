//! What is wrong with a manifest, and where.

use leap_sdk::SetupError;
use miette::{
    GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, MietteError,
    MietteSpanContents, Report, SourceCode, SourceSpan, SpanContents,
};
use serde::Serialize;
use std::fmt;
use std::ops::Range;

/// Longer messages and lines are cut: they may quote a value of megabytes.
const MAX_SHOWN_CHARS: usize = 600;

/// The keys and list positions that lead to a value.
#[derive(Clone, Debug, Default)]
pub(super) struct Place(pub Vec<String>);

impl Place {
    pub fn join(&self, step: impl ToString) -> Self {
        Self([self.0.as_slice(), &[step.to_string()]].concat())
    }

    pub fn fault(&self, message: impl Into<String>) -> Fault {
        Fault { place: self.clone(), message: message.into(), help: None, in_key: false }
    }

    pub fn blame(&self, error: SetupError) -> Fault {
        let place = error.key.map_or_else(|| self.clone(), |key| self.join(key));
        Fault { help: error.help, ..place.fault(error.message) }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_bare = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
        for (index, step) in self.0.iter().enumerate() {
            let dot = if index == 0 { "" } else { "." };
            if index > 2 && step.parse::<usize>().is_ok() {
                write!(formatter, "[{step}]")?;
            } else if !step.is_empty() && step.chars().all(is_bare) {
                write!(formatter, "{dot}{step}")?;
            } else {
                write!(formatter, "{dot}{step:?}")?;
            }
        }
        Ok(())
    }
}

/// A [`Problem`] whose line has not been looked up yet.
#[derive(Debug)]
pub(super) struct Fault {
    pub place: Place,
    pub message: String,
    pub help: Option<String>,
    /// The key is wrong, rather than its value.
    pub in_key: bool,
}

impl Fault {
    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn in_key(self) -> Self {
        Self { in_key: true, ..self }
    }
}

/// A mistake in a manifest. It displays as `FILE:LINE: KEY: MESSAGE`, the line, and the likely fix.
#[derive(Clone, Debug, Serialize)]
pub struct Problem(Box<Details>);

#[derive(Clone, Debug, Serialize)]
struct Details {
    file: String,
    line: Option<usize>,
    key: Option<String>,
    message: String,
    help: Option<String>,
    /// The line's text, and the part of it at fault.
    #[serde(skip)]
    excerpt: Option<(String, Range<usize>)>,
}

impl Problem {
    pub(super) fn new(file: &std::path::Path, fault: Fault) -> Self {
        Self(Box::new(Details {
            file: file.display().to_string(),
            line: None,
            key: (!fault.place.0.is_empty()).then(|| shortened(&fault.place.to_string())),
            message: shortened(&fault.message),
            help: fault.help.as_deref().map(shortened),
            excerpt: None,
        }))
    }

    /// Points at a range of the manifest's text.
    pub(super) fn at(mut self, text: &str, span: Range<usize>) -> Self {
        let Some((before, after)) = text.split_at_checked(span.start.min(text.len())) else {
            return self;
        };
        self.0.line = Some(before.matches('\n').count() + 1);
        let before = before.rsplit('\n').next().unwrap_or_default();
        let after = after.split('\n').next().unwrap_or_default();
        let (wrong, after) = after.split_at_checked(span.len()).unwrap_or((after, ""));
        if before.len() + wrong.len() + after.len() <= MAX_SHOWN_CHARS {
            let [before, wrong, after] =
                [before, wrong, after].map(|part| printable(&part.replace('\t', " ")));
            let range = before.len()..before.len() + wrong.len();
            let line = before + &wrong + &after;
            self.0.excerpt = (!may_hold_secret(&line)).then_some((line, range));
        }
        self
    }

    /// `FILE:LINE: KEY: MESSAGE`, on one line.
    pub fn headline(&self) -> String {
        let Details { file, line, key, message, .. } = &*self.0;
        let line = line.map(|line| format!(":{line}")).unwrap_or_default();
        let key = key.as_ref().map(|key| format!(" {key}:")).unwrap_or_default();
        printable(&format!("{file}{line}:{key} {message}"))
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut diagnostic = MietteDiagnostic::new("");
        diagnostic.help = self.0.help.as_deref().map(printable);
        let mut excerpt = Excerpt::default();
        if let (Some(line), Some((text, range))) = (self.0.line, &self.0.excerpt) {
            // The space leaves room to point at what is missing from the line's end.
            excerpt = Excerpt { line, text: format!("{text} ") };
            diagnostic = diagnostic.with_label(LabeledSpan::underline(range.clone()));
        }
        let mut drawing = String::new();
        GraphicalReportHandler::new_themed(GraphicalTheme::unicode_nocolor())
            .with_wrap_lines(false)
            .render_report(
                &mut drawing,
                Report::new(diagnostic).with_source_code(excerpt).as_ref(),
            )?;
        // Editors and scripts know our headline's form, so it replaces the drawing's own.
        formatter.write_str(&self.headline())?;
        drawing.lines().skip(1).try_for_each(|line| write!(formatter, "\n{line}"))
    }
}

impl std::error::Error for Problem {}

/// One line of a manifest, which is all that is drawn.
#[derive(Default)]
struct Excerpt {
    line: usize,
    text: String,
}

impl SourceCode for Excerpt {
    fn read_span<'a>(
        &'a self,
        _: &SourceSpan,
        _: usize,
        _: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let whole = (0..self.text.len()).into();
        Ok(Box::new(MietteSpanContents::new(self.text.as_bytes(), whole, self.line - 1, 0, 1)))
    }
}

/// Secrets do not belong in a manifest, but a problem with one that is there reaches the log.
fn may_hold_secret(line: &str) -> bool {
    let line = line.to_ascii_lowercase();
    let mut urls = line.split("://").skip(1).filter_map(|rest| rest.split(['"', '\'']).next());
    let is_secret = |key: &str| {
        let endings = ["secret", "password", "token", "access_key", "account_key", "storage_key"];
        endings.iter().any(|ending| key.trim_end().ends_with(ending))
    };
    urls.any(|url| url.contains(['@', '?'])) || line.rsplit('=').skip(1).any(is_secret)
}

fn shortened(text: &str) -> String {
    let count = text.chars().count();
    if count <= MAX_SHOWN_CHARS {
        return text.into();
    }
    let start: String = text.chars().take(MAX_SHOWN_CHARS / 2).collect();
    let end: String = text.chars().skip(count - MAX_SHOWN_CHARS / 2).collect();
    format!("{start}…{end}")
}

/// A character that would move a terminal's cursor, start a log line, or reorder the text.
pub(super) fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The text as one harmless line, with control characters written as escapes.
pub fn printable(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) { line.extend(c.escape_default()) } else { line.push(c) }
    }
    line
}

/// The likely fix for a name that is not among the `known` ones, which are called `plural`.
pub fn suggest<'a>(wrong: &str, plural: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let wrong = wrong.chars().take(super::MAX_NAME_BYTES).collect::<String>().to_lowercase();
    let distance = |name: &str| strsim::osa_distance(&wrong, &name.to_lowercase());
    let is_near = |name: &&&str| {
        let shorter = wrong.len().min(name.len());
        distance(name) <= (wrong.len() / 3).max(1)
            || shorter >= 3 && (name.starts_with(&wrong) || wrong.starts_with(**name))
    };
    match known.iter().filter(is_near).min_by_key(|name| distance(name)) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None if known.is_empty() => format!("there are no {plural}"),
        None => format!("the {plural} are: {}", known.join(", ")),
    }
}
