FROM python:3.13-slim
COPY requirements.txt store.py /app/
RUN pip install --no-cache-dir -r /app/requirements.txt
USER 65532
CMD ["python", "/app/store.py"]
