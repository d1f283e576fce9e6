"""The option to build a wind farm, with production risk and parameter uncertainty."""
