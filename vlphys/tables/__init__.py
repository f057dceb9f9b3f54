"""Tables as people, spreadsheets and devices save them."""
