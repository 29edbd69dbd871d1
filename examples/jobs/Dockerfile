FROM python:3.13-slim
COPY requirements.txt jobs.py web.py worker.py /app/
RUN pip install --no-cache-dir -r /app/requirements.txt
USER 65532
ENV HOST=0.0.0.0
CMD ["python", "/app/web.py"]
