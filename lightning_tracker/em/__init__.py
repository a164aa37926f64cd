"""Electron microscopy: closed cell boundaries, and proofreading of the label maps that follow from them."""
