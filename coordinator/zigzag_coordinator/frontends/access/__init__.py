"""Who may do what. S3, the native API and so the console all ask here."""
