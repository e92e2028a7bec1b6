# SPDX-License-Identifier: GPL-2.0
"""A bar chart, as SVG."""

from html import escape

WIDTH, LEFT, LONGEST, ROW, GAP = 440, 230, 160, 13, 9


def text(x: float, y: int, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y}" {style}>{escape(words)}</text>'


def bars(title: str, groups: dict[str, dict[str, float]], ours: str) -> str:
    """Each group has its own scale, and is labelled in multiples of the bar `ours`."""
    parts, y = [text(8, 18, title, 'font-weight="bold" font-size="13"')], 30
    for name, values in groups.items():
        parts.append(text(8, y + 10, name))
        for label, value in values.items():
            length = LONGEST * value / (max(values.values()) or 1)
            colour = "#c2410c" if label == ours else "#94a3b8"
            parts += [
                text(LEFT - 6, y + 10, label, 'text-anchor="end"'),
                f'<rect x="{LEFT}" y="{y + 1}" width="{length:.1f}" height="11" fill="{colour}"/>',
            ]
            if values.get(ours):
                parts.append(text(LEFT + length + 4, y + 10, f"{value / values[ours]:.2f}"))
            y += ROW
        y += GAP
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" '
        'font-family="sans-serif" font-size="11">\n'
        '<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(parts) + "\n</svg>\n"
    )
