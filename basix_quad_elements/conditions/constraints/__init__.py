"""What conditions prescribe, and how that combines into constraints on DoFs."""
