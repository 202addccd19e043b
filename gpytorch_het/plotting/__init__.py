"""Plots. Each draws on ``ax``, or on a new figure, and returns the axes.

They need matplotlib: ``pip install "gpytorch_het[plot]"``. A design serves as a model, and
``output`` then names one of its outputs. Above the dimension of a plot, it shows a slice through
the point ``at``, ``(d,)``. By default that is a design's best input, or else the centre of the
sites, with each category at its commonest label. For a model of a table, columns go by name, and
``at`` is a dict that may give only some inputs. A slice keeps to a mixture: its other parts make up
the total, in their ratios at ``at``.
"""

from gpytorch_het.plotting.campaign import plot_pareto, plot_progress
from gpytorch_het.plotting.curves import plot_fit, plot_profile
from gpytorch_het.plotting.effects import plot_importance, plot_labels
from gpytorch_het.plotting.leave_one_out import plot_leave_one_out
from gpytorch_het.plotting.maps import plot_clusters, plot_mean, plot_noise, plot_replicates

__all__ = [
    "plot_clusters",
    "plot_fit",
    "plot_importance",
    "plot_labels",
    "plot_leave_one_out",
    "plot_mean",
    "plot_noise",
    "plot_pareto",
    "plot_profile",
    "plot_progress",
    "plot_replicates",
]
