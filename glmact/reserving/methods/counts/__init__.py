"""Methods that read claim counts beside the amounts."""
