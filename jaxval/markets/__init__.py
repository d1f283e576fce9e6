"""Fitted processes on a delivery calendar, moved onto their quotes. A market knows no asset."""
