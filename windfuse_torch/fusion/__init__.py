"""Fusing the channels: the tuned form of Algorithm 3, the RTF, and the filters built on them."""
