"""The colours and line styles of the figures."""

# Okabe and Ito's colours, which colour-blind readers can tell apart. Lines also differ in their dashes.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY, STEEL, PALE, FAINT = "#1d2630", "#66717e", "#a5afba", "#c3cad2", "#ebeef1"  # greys, darkest first
PALE_BLUE = "#d3e6f3"
LINE_STYLES = ((BLUE, "solid"), (GREEN, "dash"), (PURPLE, "dashdot"), (SKY, "longdash"), (ORANGE, "dot"))
# A colour scale from light to dark, so that it can also be read in black and white.
BLUES = ((0, "#f7fafc"), (0.25, "#a9d1e8"), (0.5, "#4a9dce"), (0.75, "#0f6aa8"), (1, "#0b2a52"))
