# frozen_string_literal: true

# Sidekiq: a job, a scheduled one, a retry and one that dies. `e2e/tests/apps/queues.rs` says how it is called.
require 'sidekiq'
require 'sidekiq/api'
require 'timeout'

Sidekiq.options[:poll_interval_average] = 0.2

# Notes its number as done.
class Note
  include Sidekiq::Worker
  sidekiq_retry_in { 1 }

  def perform(number, failures = 0)
    Sidekiq.redis do |redis|
      raise 'not yet' if failures.positive? && redis.incr("tries:#{number}") <= failures

      redis.sadd('done', [number])
    end
  end
end

def check
  Note.perform_async(7)
  Note.perform_in(0.5, 8)
  Note.perform_async(9, 1)
  Note.set(retry: 0).perform_async(10, 1)
  Timeout.timeout(120) do
    sleep 0.05 until Sidekiq::DeadSet.new.size == 1
    Sidekiq::DeadSet.new.retry_all
    sleep 0.05 until Sidekiq.redis { |redis| redis.smembers('done') }.sort == %w[10 7 8 9]
  end
end

if __FILE__ == $PROGRAM_NAME
  $stdout.sync = true
  case ARGV.first
  when 'work' then exec('sidekiq', '-r', __FILE__, '-q', 'urgent', '-q', 'default')
  when 'produce' then $stdin.each_line { |line| Note.perform_async(line.to_i) && puts(line) }
  else check
  end
end
