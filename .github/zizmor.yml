rules:
  unpinned-uses:
    config:
      policies:
        "actions/*": ref-pin # GitHub's own actions are named by their major version.
