//! Draws the rates, on a screen or as plain text.

use super::model::{Model, Rates};
use crate::commands::status::{headline, rows, state_word};
use crate::terminal::{columns, count, nanoseconds};
use crate::tree::{self, Item};
use leap_runtime::control::api::{State, Store};
use leap_runtime::manifest::printable;
use leap_sdk::Size;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, Row, Table, TableState};

/// The columns of figures: title, width, and the narrowest screen that shows it.
const FIGURES: [(&str, u16, u16); 8] = [
    ("IOPS", 5, 0),
    ("READ/s", 10, 70),
    ("WRITTEN/s", 10, 70),
    ("WAIT", 4, 90),
    ("ERR/s", 5, 110),
    ("p50", 7, 0),
    ("p99", 7, 0),
    ("p99.9", 7, 120),
];
const MOST_NOTES: usize = 3;
const KEYS: &str = "↑↓ select   q quit   A layer's latency includes that of the layers below it.";

/// A row of the tree, with all that is shown of it.
struct Layer<'a> {
    label: String,
    /// Its type, or its state if that is not healthy.
    kind: String,
    style: Style,
    message: &'a str,
    history: &'a [Rates],
}

fn layers(model: &Model) -> Vec<Layer<'_>> {
    let layer = |tree::Row { label, item }| {
        let (kind, state, message, history, style) = match item {
            Item::Drive(index) => {
                let drive = &model.status.drives[index];
                let history = model.drives.get(&drive.name);
                ("drive", drive.state(), drive.message.as_deref(), history, Style::new().bold())
            }
            Item::Store(index) => {
                let store = &model.status.stores[index];
                let history = model.stores.get(&store.name);
                (&*store.r#type, store.state(), store.message.as_deref(), history, Style::new())
            }
            Item::StoreAgain => ("", State::Healthy, None, None, Style::new().dim()),
        };
        let (kind, style) = match state {
            State::Healthy => (kind.into(), style),
            State::Failed => (state_word(state), style.red()),
            _ => (state_word(state), style.yellow()),
        };
        let history = history.map_or(&[][..], Vec::as_slice);
        Layer { label, kind, style, message: message.unwrap_or_default(), history }
    };
    rows(&model.status).into_iter().map(layer).collect()
}

fn latency(micros: Option<f64>) -> String {
    micros.map_or("-".into(), |micros| nanoseconds(micros * 1e3))
}

/// The cells under [`FIGURES`].
fn figures(history: &[Rates]) -> [String; 8] {
    let Some(rates) = history.last() else { return Default::default() };
    // Three digits, so that the width holds.
    let bytes = |rate: f64| {
        let step = 10f64.powf((rate.max(1.0).log10().floor() - 2.0).max(0.0));
        Size(((rate / step).round() * step) as u64).to_string()
    };
    [
        count(rates.iops),
        bytes(rates.read_bytes_per_second),
        bytes(rates.written_bytes_per_second),
        count(rates.in_flight as f64),
        count(rates.errors_per_second.ceil()),
        latency(rates.p50_us),
        latency(rates.p99_us),
        latency(rates.p999_us),
    ]
}

pub fn plain(model: &Model) -> String {
    let titles = ["NAME", "TYPE"].into_iter().chain(FIGURES.map(|(title, ..)| title));
    let mut table = vec![titles.map(String::from).collect()];
    let cells = |it: Layer| [&[it.label, it.kind], &figures(it.history)[..]].concat();
    table.extend(layers(model).into_iter().map(cells));
    let notes = String::from_iter(notes(model).map(|note| format!("\n{note}")));
    format!("{}\n\n{}{notes}", headline(&model.status), columns(&table))
}

/// What the stores have to say, such as how far a rebuild has come.
fn notes(model: &Model) -> impl Iterator<Item = String> {
    let note = |store: &Store| Some(format!("{}: {}", store.name, store.message.as_ref()?));
    model.status.stores.iter().rev().filter_map(note).map(|note| printable(&note))
}

/// The last `width` readings, the latest at the right, scaled to their peak, which is returned too.
fn sparkline(history: &[Rates], width: u16, value: fn(&Rates) -> f64) -> (String, f64) {
    let values = history[history.len().saturating_sub(width.into())..].iter().map(value);
    let peak = values.clone().fold(0.0, f64::max);
    let bars = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let bar = |value: f64| bars[(value / peak * 8.0).ceil() as usize];
    (format!("{:>1$}", values.map(bar).collect::<String>(), width.into()), peak)
}

pub fn draw(frame: &mut Frame, model: &Model, cursor: &mut TableState) {
    let mut heading = vec![Line::from(headline(&model.status))];
    heading.extend(notes(model).take(MOST_NOTES).map(|note| Line::from(note).yellow()));
    let heights = [heading.len() as u16 + 1, 0, 4, 1].map(|rows| match rows {
        0 => Constraint::Fill(1),
        rows => Constraint::Length(rows),
    });
    let [title, table, details, keys] = Layout::vertical(heights).areas(frame.area());
    let layers = layers(model);
    frame.render_widget(Paragraph::new(heading), title);
    // A screen that has grown shows the rows that had scrolled away.
    let hidden = (layers.len() + 1).saturating_sub(table.height.into());
    *cursor.offset_mut() = cursor.offset().min(hidden);
    frame.render_stateful_widget(tree_table(&layers, table.width), table, cursor);
    if let Some(layer) = cursor.selected().and_then(|index| layers.get(index)) {
        frame.render_widget(describe(layer, details.width), details);
    }
    frame.render_widget(Line::from(KEYS).dim(), keys);
}

fn tree_table<'a>(layers: &[Layer], width: u16) -> Table<'a> {
    let shown: Vec<_> = (0..FIGURES.len()).filter(|&index| FIGURES[index].2 <= width).collect();
    let widest = |text: fn(&Layer) -> String| {
        layers.iter().map(|layer| Line::from(text(layer)).width()).fold(4, usize::max)
    };
    let mut widths = vec![
        widest(|layer| layer.label.clone()).min(usize::from(width / 3)) as u16,
        widest(|layer| layer.kind.clone()).min(10) as u16,
    ];
    widths.extend(shown.iter().map(|&index| FIGURES[index].1));
    let spark_width = width.saturating_sub(widths.iter().map(|width| width + 1).sum());
    widths.push(spark_width);

    let row = |label: &str, kind: &str, figures: [String; 8], last: Line<'a>| {
        let figures = shown.iter().map(|&index| Line::from(figures[index].clone()).right_aligned());
        let names = [label, kind].map(|text| Line::from(printable(text)));
        Row::new(names.into_iter().chain(figures).chain([last]))
    };
    let rows = layers.iter().map(|layer| {
        let spark = Line::from(sparkline(layer.history, spark_width, |it| it.iops).0).cyan();
        row(&layer.label, &layer.kind, figures(layer.history), spark).style(layer.style)
    });
    let titles = FIGURES.map(|(title, ..)| title.into());
    Table::new(rows, widths)
        .header(row("NAME", "TYPE", titles, Line::from("IOPS").right_aligned()).underlined())
        .row_highlight_style(Style::new().reversed())
}

/// The selected layer's longer history.
fn describe<'a>(layer: &Layer, width: u16) -> Paragraph<'a> {
    let width = width.saturating_sub(20);
    let (iops, most_iops) = sparkline(layer.history, width, |it| it.iops);
    let (p99, most_p99) = sparkline(layer.history, width, |it| it.p99_us.unwrap_or(0.0));
    let line = |title: &str, peak: String, spark: String| {
        Line::from(vec![format!("{title:<4} peak {peak:>9} ").into(), spark.cyan()])
    };
    let name = layer.label.trim_start_matches([' ', '│', '├', '└', '─']);
    Paragraph::new(vec![
        Line::default(),
        Line::styled(printable(&format!("{name}  {}", layer.message)), layer.style),
        line("IOPS", count(most_iops), iops),
        line("p99", latency(Some(most_p99).filter(|&peak| peak > 0.0)), p99),
    ])
}
