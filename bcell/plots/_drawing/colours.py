"""Okabe and Ito's colours, which stay apart under every common kind of colour blindness."""

BLUE = "#0072B2"
VERMILION = "#D55E00"
SKY = "#56B4E9"
GREEN = "#009E73"

#: For lines of reference and shades.
GREY = "#555555"
#: For cases. A crowd of them gets no darker than this, so that lines stay visible over it.
LIGHT_GREY = "#959595"
