"""Point lists as people save them: text, workbooks and Leica's GSI."""
