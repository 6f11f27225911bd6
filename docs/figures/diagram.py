"""Draw method.png, beside this file: the method's four steps, and the network."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

from bamcafe_ext.report.figures.style import BLACK, BLUE, GREEN, GREY, ORANGE, SKY, VERMILION

WIDTH, HEIGHT = 12.0, 7.5  # inches, which are also the drawing's coordinates
CARD_WIDTH, CARD_PITCH = 2.66, 3.02
STEPS = {
    "1  Recover the past": "A smoother, with the imperfect\nmodel, turns the record into\npaths of all the variables.",
    "2  Learn from paths": "A network learns what follows\na window. Its held-out errors\nare kept as the residuals.",
    "3  Find the present": "The smoother gives each\nmember's last window, from\nthe observations up to now.",
    "4  Forecast": "Each member's point forecast,\nplus the residuals, is one\ncomponent of a mixture.",
}


def box(ax: Axes, x: float, y: float, width: float, height: float, text: str = "", colour: str = GREY) -> None:
    corner = (x - width / 2, y - height / 2)
    fill = (colour, 0.14 if text else 0.04)
    ax.add_patch(FancyBboxPatch(corner, width, height, "round,pad=0,rounding_size=0.08", fc=fill, ec=colour))
    ax.text(x, y, text, ha="center", va="center", fontsize=11)


def arrow(ax: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    ax.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": GREY, "shrinkA": 1, "shrinkB": 1, "lw": 1.3})


def note(ax: Axes, x: float, y: float, text: str, colour: str = BLACK) -> None:
    ax.text(x, y, text, ha="center", va="center", fontsize=9.5, color=colour)


def wiggles(rng: np.random.Generator, time: np.ndarray, count: int) -> np.ndarray:
    """Smooth random curves (time, count) with a standard deviation near 1."""
    frequencies, phases = rng.uniform(8, 40, (6, count)), rng.uniform(0, 2 * np.pi, (6, count))
    return np.sin(time[:, None, None] * frequencies + phases).sum(axis=1) / np.sqrt(3)


def sketch_steps(recover: Axes, learn: Axes, present: Axes, forecast: Axes) -> None:
    rng, time = np.random.default_rng(3), np.linspace(0, 1, 101)
    seen, hidden = 0.66 + 0.1 * np.sin(11 * time), 0.2 + 0.09 * np.cos(11 * time)
    record = seen + 0.025 * rng.normal(size=time.size)
    paths = np.hstack([seen[:, None] + 0.015 * wiggles(rng, time, 6), hidden[:, None] + 0.04 * wiggles(rng, time, 6)])

    recover.plot(time, paths, color=BLUE, linewidth=0.7, alpha=0.7)
    recover.plot(time[::4], record[::4], "o", color=VERMILION, markersize=3)
    note(recover, 0.42, 0.86, "observed", VERMILION)
    note(recover, 0.28, 0.33, "hidden", BLUE)

    learn.axvspan(0.05, 0.45, 0.03, 0.86, color=SKY, alpha=0.25, linewidth=0)
    learn.plot(time, paths[:, [0, 6]], color=BLUE, linewidth=1.2)
    learn.plot(time[55::13], paths[55::13, [0, 6]], "s", color=GREEN, markersize=5)
    note(learn, 0.25, 0.94, "window")
    note(learn, 0.75, 0.94, "targets")
    arrow(learn, (0.47, 0.44), (0.72, 0.44))

    present.axvspan(0.4, 0.8, 0.03, 0.86, color=SKY, alpha=0.25, linewidth=0)
    present.plot(time[:81], paths[:81], color=BLUE, linewidth=0.7, alpha=0.7)
    present.plot(time[:81:4], record[:81:4], "o", color=VERMILION, markersize=3)
    present.axvline(0.8, 0.03, 0.86, color=BLACK, linewidth=1)
    note(present, 0.56, 0.94, "window")
    note(present, 0.83, 0.94, "now")

    centres = np.array([0.3, 0.43, 0.53, 0.6, 0.68])
    components = 0.25 * np.exp(-0.5 * ((time[:, None] - centres) / 0.085) ** 2)
    forecast.plot(time, 0.1 + components, color=GREEN, linewidth=0.9)
    forecast.plot(centres, np.full(len(centres), 0.1), "s", color=GREEN, markersize=5)
    forecast.plot(time, 0.1 + components.sum(axis=1), color=BLUE, linewidth=2)
    forecast.fill_between(time, 0.1, 0.1 + components.sum(axis=1), color=BLUE, alpha=0.1, linewidth=0)
    note(forecast, 0.5, 0.94, "density at one lead")


def draw_steps(ax: Axes) -> None:
    sketches = []
    for index, (title, text) in enumerate(STEPS.items()):
        x = WIDTH / 2 + (index - 1.5) * CARD_PITCH
        box(ax, x, 5.75, CARD_WIDTH, 3.2)
        ax.text(x, 7.05, title, ha="center", va="center", fontsize=12.5, fontweight="bold")
        ax.text(x, 4.62, text, ha="center", va="center", fontsize=10.3, linespacing=1.35)
        if index:
            arrow(ax, (x - CARD_PITCH + CARD_WIDTH / 2, 5.85), (x - CARD_WIDTH / 2, 5.85))
        sketch = ax.inset_axes((x - 1.15, 5.1, 2.3, 1.65), transform=ax.transData, xlim=(-0.02, 1.02), ylim=(0, 1))
        sketch.set_axis_off()
        sketches.append(sketch)
    sketch_steps(*sketches)


def draw_network(ax: Axes) -> None:
    box(ax, WIDTH / 2, 2.0, 3 * CARD_PITCH + CARD_WIDTH, 3.7)
    ax.text(0.4, 3.52, "The network: one LSTM, with a head for each lead", fontsize=12.5, fontweight="bold")
    for x, state in {1.15: "x(t − w + 1)", 3.75: "x(t − 1)", 5.45: "x(t)"}.items():
        box(ax, x, 0.95, 1.35, 0.5, state, SKY)
        box(ax, x, 2.0, 1.1, 0.7, "LSTM", BLUE)
        arrow(ax, (x, 1.2), (x, 1.65))
    for start, end in ((1.7, 2.2), (2.7, 3.2), (4.3, 4.9)):
        arrow(ax, (start, 2.0), (end, 2.0))
    for y in (0.95, 2.0):
        note(ax, 2.45, y, "· · ·")
    note(ax, 3.3, 2.65, "the same weights at each step; the memory passes along")
    note(ax, 3.3, 0.43, "a window of w states from one sampled path")
    for y, lead in {3.0: "1", 2.25: "2", 0.95: "L"}.items():
        arrow(ax, (6.0, 2.0), (7.4, y))
        box(ax, 8.15, y, 1.5, 0.5, f"head {lead}", ORANGE)
        arrow(ax, (8.9, y), (9.75, y))
        box(ax, 10.5, y, 1.5, 0.5, f"x(t + {lead})", GREEN)
    for x, text in {8.15: "one head per lead", 10.5: "point forecasts"}.items():
        note(ax, x, 1.6, "⋮")
        note(ax, x, 0.43, text)


def main() -> None:
    figure = Figure(figsize=(WIDTH, HEIGHT), facecolor="white")
    ax = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(0, HEIGHT))
    ax.set_axis_off()
    draw_steps(ax)
    draw_network(ax)
    figure.savefig(Path(__file__).with_name("method.png"), dpi=130, metadata={"Software": None})


if __name__ == "__main__":
    main()
