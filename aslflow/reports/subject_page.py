def write_subject_page(a, b):
    pass
