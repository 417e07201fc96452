"""Figures of datasets. They are drawn without pyplot, so no display is needed."""
