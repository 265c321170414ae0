"""The methods: frozen options, and how each learns a direction."""
