"""Forwarded to the companion."""

from varnpf import paper_problem

from ...report.paper import *
