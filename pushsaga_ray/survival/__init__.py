"""Cox regression, stratified by site."""
