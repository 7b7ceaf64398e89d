//! Plots as SVG: series of values over a row of labels, as lines or as bars.

use crate::Latencies;

const COLOURS: [&str; 8] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"];
/// The edges of the area that the values fill. The legend is to its right.
const LEFT: f64 = 70.0;
const RIGHT: f64 = 560.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = 290.0;
const PERCENTILES: [f64; 7] = [50.0, 75.0, 90.0, 95.0, 99.0, 99.9, 99.99];

pub struct Plot {
    pub(crate) title: String,
    /// What is along the bottom, and what is up the side.
    axes: [String; 2],
    labels: Vec<String>,
    series: Vec<(String, Vec<f64>)>,
    has_bars: bool,
    is_logarithmic: bool,
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x:.0}' y='{y:.0}' {attributes}>{words}</text>\n")
}

impl Plot {
    /// Lines across evenly spaced `labels`.
    pub fn lines(title: &str, axes: [&str; 2], labels: &[impl ToString]) -> Self {
        Self {
            title: title.into(),
            axes: axes.map(Into::into),
            labels: labels.iter().map(ToString::to_string).collect(),
            series: Vec::new(),
            has_bars: false,
            is_logarithmic: false,
        }
    }

    /// A group of bars over each label.
    pub fn bars(title: &str, axes: [&str; 2], labels: &[impl ToString]) -> Self {
        Self { has_bars: true, ..Self::lines(title, axes, labels) }
    }

    /// Latency by percentile, from the median to 99.99.
    pub fn tails<'a>(
        title: &str,
        runs: impl IntoIterator<Item = (&'a str, &'a Latencies)>,
    ) -> Self {
        let mut plot = Self::lines(title, ["Percentile", "Latency, µs"], &PERCENTILES);
        for (name, latencies) in runs {
            plot.add(name, PERCENTILES.map(|percent| latencies.percentile(percent)));
        }
        plot.logarithmic()
    }

    #[must_use]
    pub fn logarithmic(self) -> Self {
        Self { is_logarithmic: true, ..self }
    }

    /// Adds a series, with a value for each label.
    pub fn add(&mut self, name: &str, values: impl IntoIterator<Item = f64>) {
        self.series.push((name.into(), values.into_iter().collect()));
    }

    /// The values that get a grid line, from the bottom edge to the top.
    fn ticks(&self) -> Vec<f64> {
        let values = self.series.iter().flat_map(|(_, values)| values).filter(|&&it| it > 0.0);
        let most = values.clone().copied().reduce(f64::max).unwrap_or(1.0);
        if self.is_logarithmic {
            let low = values.copied().fold(most, f64::min).log10().floor() as i32;
            let high = (most.log10().ceil() as i32).max(low + 1);
            return (low..=high).map(|power| 10f64.powi(power)).collect();
        }
        let unit = 10f64.powf((most / 6.0).log10().floor());
        let step = [1.0, 2.0, 5.0].map(|it| it * unit).into_iter().find(|it| most / it <= 6.0);
        let step = step.unwrap_or(10.0 * unit);
        (0..=(most / step).ceil() as u32).map(|tick| f64::from(tick) * step).collect()
    }

    pub(crate) fn to_svg(&self) -> String {
        let ticks = self.ticks();
        let scale = |value: f64| if self.is_logarithmic { value.log10() } else { value };
        let (low, high) = (scale(ticks[0]), scale(ticks[ticks.len() - 1]));
        let y = |value| BOTTOM - (BOTTOM - TOP) * (scale(value) - low).max(0.0) / (high - low);
        let pitch = (RIGHT - LEFT) / self.labels.len() as f64;
        let x = |index: usize| LEFT + pitch * (index as f64 + 0.5);

        let mut svg = String::from(
            "<svg xmlns='http://www.w3.org/2000/svg' width='760' height='340' \
             font-family='sans-serif' font-size='12'>\n\
             <rect width='760' height='340' fill='white'/>\n",
        );
        let middle = "text-anchor='middle'";
        svg += &text(LEFT, 22.0, "font-size='14' font-weight='bold'", &self.title);
        svg += &text(LEFT.midpoint(RIGHT), BOTTOM + 38.0, middle, &self.axes[0]);
        let upright = format!("{middle} transform='rotate(-90)'");
        svg += &text(-TOP.midpoint(BOTTOM), 14.0, &upright, &self.axes[1]);
        for &tick in &ticks {
            svg += &format!("<path d='M{LEFT} {:.1}H{RIGHT}' stroke='#ddd'/>\n", y(tick));
            svg +=
                &text(LEFT - 6.0, y(tick) + 4.0, "text-anchor='end'", &(tick as f32).to_string());
        }
        for (index, label) in self.labels.iter().enumerate() {
            svg += &text(x(index), BOTTOM + 18.0, middle, label);
        }
        let width = 0.8 * pitch / self.series.len() as f64;
        for (nth, (name, values)) in self.series.iter().enumerate() {
            let (colour, row) = (COLOURS[nth % COLOURS.len()], TOP + 20.0 * nth as f64);
            let step = |(index, &value): (usize, &f64)| match (self.has_bars, index) {
                (true, _) => {
                    let centre = x(index) - 0.4 * pitch + width * (nth as f64 + 0.5);
                    format!("M{centre:.1} {BOTTOM}V{:.1}", y(value))
                }
                (false, 0) => format!("M{:.1} {:.1}", x(index), y(value)),
                (false, _) => format!("L{:.1} {:.1}", x(index), y(value)),
            };
            let path: String = values.iter().enumerate().map(step).collect();
            let stroke = if self.has_bars { 0.9 * width } else { 2.0 };
            let style = format!("fill='none' stroke='{colour}' stroke-width");
            svg += &format!("<path d='{path}' {style}='{stroke:.1}'/>\n");
            svg += &format!("<path d='M{} {row}h16' {style}='6'/>\n", RIGHT + 14.0);
            svg += &text(RIGHT + 36.0, row + 4.0, "", name);
        }
        svg + "</svg>\n"
    }
}
