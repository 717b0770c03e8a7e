"""Process models: reaction matrices and flowsheets."""
