"""Distilling any policy into a few Gaussians."""
