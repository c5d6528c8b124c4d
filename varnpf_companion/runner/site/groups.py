"""The site's sidebar: a group for each kind of reader, and a short title for each page."""

ARTICLE = "article/article.pdf"
OWN_WORK = "Your own work"

GROUPS = {
    "Getting started": {
        "index": "Overview",
        "docs/start": "Install and start",
    },
    "The course": {
        "notebooks/01_lorenz63": "1. The Lorenz 63 model",
        "notebooks/02_particle_filter": "2. The particle filter",
        "notebooks/03_nudged_particle_filter": "3. Nudging",
        "notebooks/04_4dvar": "4. 4D-Var",
        "notebooks/05_var_npf": "5. The Var-nPF",
        "notebooks/06_monte_carlo": "6. Monte Carlo studies",
        "docs/notation": "Notation",
        "docs/instructors": "For instructors",
        "docs/assignments": "Assignments",
    },
    "The replication": {
        ARTICLE: "The article (PDF)",
        "gallery": "Figures and tables",
        "notebooks/07_replication_report": "7. Replication report",
        "docs/readings": "How we read the paper",
        "docs/paper-map": "From paper to code",
    },
    "Going further": {
        "notebooks/08_weak_constraint": "8. A better guide",
        "notebooks/09_long_runs": "9. Long runs",
        "notebooks/09_harder_problems": "9. Harder problems",  # in a copy of release 0.1
        "notebooks/10_rare_events": "10. Rare events",
        "notebooks/10_lorenz96": "10. Lorenz 96",  # likewise
        "notebooks/12_what_if": "12. What if?",
        "notebooks/13_error_and_cost": "13. Error against cost",
        "notebooks/15_ocean_jet": "15. An ocean jet",
    },
    OWN_WORK: {
        "docs/settings": "Change the settings",
        "notebooks/11_your_own_model": "11. Real data",
        "docs/own-models": "Your models and data",
        "docs/csv-files": "CSV files",
        "docs/own-filters": "Your own filter",
        "notebooks/14_compare": "14. Compare any filters",
    },
    "Reference": {
        "docs/running": "Commands and flags",
        "docs/api": "API reference",
        "docs/performance": "Performance",
        "docs/cluster": "Clusters",
        "CONTRIBUTING": "Contributing",
    },
}


def grouped(pages: list[str]) -> dict[str, dict[str, str]]:
    """Return each group's pages, with their short titles.

    A page that no group lists is the user's own. Its title is "", so that it keeps its heading.
    """
    groups = {
        caption: {page: title for page, title in titles.items() if page in pages}
        for caption, titles in GROUPS.items()
    }
    listed = {page for titles in GROUPS.values() for page in titles}
    groups[OWN_WORK] |= {page: "" for page in pages if page not in listed}
    return {caption: titles for caption, titles in groups.items() if titles}
