"""The default's last step: how far the result can be trusted."""
