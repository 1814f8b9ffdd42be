"""The logo: a tree of prefixes over their intervals, of which the darker ones are explored."""

from PIL import Image, ImageDraw, ImageFont

_CANVAS = 1200
_DEPTH = 3
_LEFT_SHARE = 0.6


def _branch(pen: ImageDraw.ImageDraw, left: float, right: float, depth: int) -> tuple[float, float]:
    """Draw the subtree of an interval, and return the place of its root."""
    root = (left + right) / 2, 140 + 170 * depth
    grey = int(200 * (left / _CANVAS) ** 1.3)
    if depth == _DEPTH:
        pen.rounded_rectangle((left + 6, root[1], right - 6, root[1] + 110), 16, fill=grey)
        return root
    cut = left + _LEFT_SHARE * (right - left)
    for interval in ((left, cut), (cut, right)):
        child = _branch(pen, *interval, depth + 1)
        pen.line((root, child), fill=90, width=14)
        if depth + 1 < _DEPTH:
            pen.circle(child, 44 - 8 * depth, fill=40)

    return root


def draw(side: int) -> Image.Image:
    picture = Image.new("L", (_CANVAS, _CANVAS), 240)
    pen = ImageDraw.Draw(picture)
    pen.circle(_branch(pen, 90, _CANVAS - 90, 0), 56, fill=40)
    pen.text((_CANVAS / 2, 1040), "jopes", fill=20, font=ImageFont.load_default(330), anchor="ms")
    return picture.resize((side, side), Image.Resampling.BOX)
