"""What a run that searches among pair products has to choose from: their starts, sectors and sizes."""
