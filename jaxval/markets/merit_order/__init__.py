"""The hourly market of Elberg and Hagspiel (2015): a monthly curve of residual demand."""
